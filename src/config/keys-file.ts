import { scrypt } from 'node:crypto';
import { z } from 'zod';
import { count, flag, scalar } from './schema.js';
import { type FileError, parseYaml, readLimited } from './yaml-file.js';

export const KEYS_FILE_VERSION = 1;
const MAX_KEYS = 4096;

export const isBucketName = (name: string): boolean =>
  /^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$/.test(name) && !name.includes('..');

const matching = (expected: string, pattern: RegExp): z.ZodType<string, string> =>
  scalar(expected, (text) => (pattern.test(text) ? text : null));

const key = z.strictObject({
  accessKey: matching('3 to 128 letters, digits, "-", "_" or "."', /^[\w.-]{3,128}$/),
  secretKey: matching('16 to 128 ASCII characters without a blank', /^[!-~]{16,128}$/),
  readOnly: flag.default(false),
  bypassGovernance: flag.default(false),
  buckets: z
    .preprocess(
      (value) => (typeof value === 'string' && value !== '' ? value.split(',') : value),
      z.array(scalar('the name of a bucket', (text) => (isBucketName(text) ? text : null))).min(1),
    )
    .optional(),
});
const schema = z.strictObject({ version: count(KEYS_FILE_VERSION), keys: z.array(key).max(MAX_KEYS).default([]) });

/** Without `buckets`, it may use all. */
export type AccessKey = z.output<typeof key>;

function repeatedIn({ keys }: z.output<typeof schema>): FileError[] {
  const firsts = new Map(keys.map(({ accessKey }, index) => [accessKey, index] as const).reverse());
  return keys.flatMap(({ accessKey }, index) => {
    const first = firsts.get(accessKey) ?? index;
    return first < index
      ? { path: ['keys', index], message: 'this access key is given twice', earlier: ['keys', first] }
      : [];
  });
}

export function parseKeysFile(bytes: Buffer, path: string): AccessKey[] {
  return parseYaml(bytes, path, {
    version: KEYS_FILE_VERSION,
    schema,
    keysUnder: (section) => Object.keys((section === 'keys' ? key : schema).shape),
    conflicts: repeatedIn,
    hint: 'Correct the file, and run "pilebridge keys list".',
    secret: true,
  }).keys;
}

/**
 * The same for files with the same keys and rights, in any order or layout. Anyone may read it in the metrics, so it
 * is short and slow to compute, and no good for guessing a secret.
 */
export function fingerprintOf(keys: AccessKey[], cluster: string): Promise<string> {
  const entries = keys.map(({ accessKey, secretKey, readOnly, buckets, bypassGovernance }) =>
    JSON.stringify([accessKey, secretKey, readOnly, buckets && [...new Set(buckets)].sort(), bypassGovernance]),
  );
  return new Promise((resolve, reject) =>
    scrypt(entries.sort().join(), cluster, 4, (error, digest) =>
      error ? reject(error) : resolve(digest.toString('hex')),
    ),
  );
}

export const readKeysFile = (path: string): Promise<Buffer> =>
  readLimited(path, 'keys file', 'Make it with "pilebridge keys create", and copy it to each node.');

export async function loadKeysFile(path: string): Promise<AccessKey[]> {
  return parseKeysFile(await readKeysFile(path), path);
}
