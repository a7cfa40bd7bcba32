import { crc32 } from '@node-rs/crc32';
import type { Folder } from '../../runtime/files.js';
import type { Logger } from '../../runtime/runtime.js';
import { sum } from '../../runtime/tasks.js';
import { MiB } from '../../runtime/units.js';
import { hex } from '../blob-id.js';
import type { Unreadable } from './replay.js';
import { isOutOfSpace } from './space-guard.js';

const SUFFIX = '.cut';
/** Beyond either, the oldest files go. The newest always stays, and is at most a segment. */
const MAX_FILES = 8;
const MAX_BYTES = 32 * MiB;

/** Copies stretches of the journal to files of their own, and returns the names of all such files, oldest first. */
export async function setAside(log: Logger, folder: Folder, stretches: Unreadable[]): Promise<string[]> {
  for (const { segment, offset, bytes } of stretches) {
    const name = `${hex(segment, 12)}-${hex(offset, 8)}-${hex(crc32(bytes), 8)}${SUFFIX}`;
    const where = { segment, offset, sizeBytes: bytes.length };
    try {
      const file = await folder.open(name);
      await file
        .write(0, [bytes])
        .then(() => file.sync())
        .finally(() => file.close());
      log.warn({ ...where, file: name }, 'set aside journal bytes that hold no whole record');
    } catch (error) {
      // A node that could not start on a full disk could not delete either.
      if (!isOutOfSpace(error)) throw error;
      await folder.remove(name);
      log.error(where, 'there is no room to set aside journal bytes that hold no whole record');
    }
  }
  const files = (await folder.list()).filter(({ name }) => name.endsWith(SUFFIX));
  files.sort((left, right) => (left.name < right.name ? -1 : 1));
  while (files.length > MAX_FILES || (files.length > 1 && sum(files.map(({ sizeBytes }) => sizeBytes)) > MAX_BYTES))
    for (const { name } of files.splice(0, 1)) await folder.remove(name);
  await folder.sync();
  return files.map(({ name }) => name);
}
