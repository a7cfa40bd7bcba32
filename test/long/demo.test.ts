import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { run } from '../support/real-cluster.js';

test('the demo gets every byte back, and leaves no process and no folder', async () => {
  const { code, stdout, stderr } = await run(['demo']);
  expect(code, stdout + stderr).toBe(0);
  expect(stdout).toContain('$ pilebridge failover --pile a --new-primary b --yes');
  expect(existsSync(/--dir (\S+)/.exec(stdout)[1])).toBe(false);
  for (const [, port] of stdout.matchAll(/127\.0\.0\.1:(\d+)/g))
    await expect(fetch(`http://127.0.0.1:${port}`)).rejects.toThrow();
});
