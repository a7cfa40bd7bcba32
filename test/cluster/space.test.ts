import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { expectFullThenRecovery } from '../support/full-store.js';
import { scratch, startCluster } from '../support/real-cluster.js';

const MB = 1_000_000;

test('a file system that something else fills to the last byte does the same as one at its capacity', async ({
  skip,
}) => {
  const dir = scratch();
  const mounted = join(dir, 'b', 'b1');
  mkdirSync(mounted, { recursive: true });
  if (spawnSync('mount', ['-t', 'tmpfs', '-o', 'size=64m', 'none', mounted]).status !== 0)
    skip('mounting a tmpfs needs root');
  onTestFinished(() => void execFileSync('umount', [mounted]));
  await expectFullThenRecovery(await startCluster({}, dir), (stored) => {
    if (stored === 25) expect(() => writeFileSync(join(mounted, 'junk'), Buffer.alloc(70 * MB))).toThrow('ENOSPC');
  });
});
