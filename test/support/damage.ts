import { closeSync, openSync, readFileSync, writeSync } from 'node:fs';

/** Flips one bit of a file in place, at the offset that `find` picks from its bytes. */
export function flipIn(path: string, find: (bytes: Buffer) => number, bit = 0) {
  const bytes = readFileSync(path);
  const at = find(bytes);
  if (!(at in bytes)) throw new Error(`${path} has no byte ${at}.`);
  const fd = openSync(path, 'r+');
  writeSync(fd, Buffer.from([bytes[at] ^ (1 << bit)]), 0, 1, at);
  closeSync(fd);
}
