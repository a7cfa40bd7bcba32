import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { parseDocument } from 'yaml';
import { decodeText } from '../../config/decode.js';
import {
  type AccessKey,
  isBucketName,
  KEYS_FILE_VERSION,
  loadKeysFile,
  parseKeysFile,
  readKeysFile,
} from '../../config/keys-file.js';
import type { ClusterSpec } from '../../config/schema.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { makeDurableFolder, replaceFile } from '../../runtime/files.js';

export interface KeyEntry {
  accessKey: string;
  readOnly: boolean;
  /** It may go past a retention in governance mode. */
  bypassGovernance: boolean;
  /** Null is all. */
  buckets: string[] | null;
}

export interface KeyOptions {
  readOnly?: boolean | undefined;
  bypassGovernance?: boolean | undefined;
  buckets?: string[] | undefined;
}

function pathOf({ security }: ClusterSpec): string {
  if (security.keys !== undefined) return security.keys;
  throw new PilebridgeError('BAD_CLUSTER_FILE', 'The cluster file names no keys file.', 'Add "keys" under "security".');
}

const entryOf = ({ accessKey, readOnly, bypassGovernance, buckets }: AccessKey): KeyEntry => ({
  accessKey,
  readOnly,
  bypassGovernance,
  buckets: buckets ?? null,
});

export async function listKeys(spec: ClusterSpec): Promise<KeyEntry[]> {
  return (await loadKeysFile(pathOf(spec))).map(entryOf);
}

/** Adds a key to this host's keys file, whose comments it keeps. */
export async function createKey(
  spec: ClusterSpec,
  { readOnly = false, bypassGovernance = false, buckets }: KeyOptions = {},
): Promise<KeyEntry & { secretKey: string; file: string }> {
  const file = pathOf(spec);
  const odd = buckets?.find((name) => !isBucketName(name));
  if (odd !== undefined)
    throw new PilebridgeError(
      'USAGE',
      `"${odd}" cannot name a bucket.`,
      'Use 3 to 63 lower-case letters, digits, dots and hyphens.',
    );
  const bytes = existsSync(file) ? await readKeysFile(file) : Buffer.from(`version: ${KEYS_FILE_VERSION}\nkeys: []\n`);
  const document = parseDocument(decodeText(bytes), { schema: 'failsafe' });
  if (parseKeysFile(bytes, file).length === 0) document.set('keys', document.createNode([]));
  const pair = {
    accessKey: `PB${randomBytes(9).toString('hex').toUpperCase()}`,
    secretKey: randomBytes(20).toString('hex'),
  };
  document.addIn(
    ['keys'],
    document.createNode({
      ...pair,
      ...(readOnly && { readOnly: 'true' }),
      ...(bypassGovernance && { bypassGovernance: 'true' }),
      ...(buckets && { buckets }),
    }),
  );
  const text = document.toString();
  parseKeysFile(Buffer.from(text), file);
  await makeDurableFolder(dirname(file));
  await replaceFile(file, text, 0o600);
  return { ...pair, ...entryOf({ ...pair, readOnly, bypassGovernance, buckets }), file };
}
