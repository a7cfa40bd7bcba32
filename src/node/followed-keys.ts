import { type AccessKey, fingerprintOf, parseKeysFile, readKeysFile } from '../config/keys-file.js';
import type { Fingerprint } from '../config/revocation-list.js';
import { PilebridgeError } from '../runtime/errors.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';

const EVERY_MS = 2000;

export interface FollowedKeys {
  keys: Map<string, AccessKey>;
  fingerprint: Fingerprint;
  /** Why the file is not the one in use. */
  flaw: PilebridgeError | null;
}

/** A file that has become unreadable or wrong leaves the keys as they were. */
export async function followKeys(runtime: Runtime, path: string, cluster: string): Promise<FollowedKeys> {
  const load = async (bytes: Buffer): Promise<FollowedKeys> => {
    const keys = parseKeysFile(bytes, path);
    const fingerprint = { count: keys.length, digest: await fingerprintOf(keys, cluster) };
    runtime.log.info({ keys: keys.length }, 'read the keys file');
    return { keys: new Map(keys.map((key) => [key.accessKey, key])), fingerprint, flaw: null };
  };
  let inUse = await readKeysFile(path);
  const followed = await load(inUse);
  const round = async (): Promise<void> => {
    try {
      const bytes = await readKeysFile(path);
      Object.assign(followed, bytes.equals(inUse) ? { flaw: null } : await load(bytes));
      inUse = bytes;
    } catch (error) {
      if (error instanceof PilebridgeError) followed.flaw = error;
      throw error;
    }
  };
  startRoutine(runtime, { name: 'reading the keys file', everyMs: EVERY_MS, round });
  return followed;
}
