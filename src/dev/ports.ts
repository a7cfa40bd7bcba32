import { randomInt } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, readFile, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { PilebridgeError } from '../runtime/errors.js';

/** Below the range that kernels hand to outgoing connections, so that a stopped process finds its port free again. */
const FIRST_PORT = 12_000;
const BLOCKS = 75;
export const BLOCK_PORTS = 256;

function isFree(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer().once('error', () => resolve(false));
    server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)));
  });
}

/** Returns the first of a block of free ports. No other local cluster takes it while `dir` exists, unless none is left. */
export async function claimPorts(dir: string): Promise<number> {
  const claims = join(tmpdir(), `pilebridge-ports-${process.getuid?.() ?? 0}`);
  await mkdir(claims, { recursive: true });
  const start = randomInt(BLOCKS);
  for (let attempt = 0; attempt < 2 * BLOCKS; attempt++) {
    const first = FIRST_PORT + ((start + attempt) % BLOCKS) * BLOCK_PORTS;
    const claim = join(claims, String(first));
    const owner = await readFile(claim, 'utf8').catch(() => null);
    if (owner && (attempt >= BLOCKS || !existsSync(owner))) await rm(claim, { force: true });
    if (
      !(await writeFile(claim, dir, { flag: 'wx' }).then(
        () => true,
        () => false,
      ))
    )
      continue;
    if ((await Promise.all(Array.from({ length: BLOCK_PORTS }, (_, offset) => isFree(first + offset)))).every(Boolean))
      return first;
  }
  throw new PilebridgeError(
    'FAULT',
    'No block of loopback ports is free.',
    'Stop some local clusters with "pilebridge dev down".',
  );
}
