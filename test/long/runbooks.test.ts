import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { exec, withCli } from '../support/programs.js';
import { scratch, startCluster, Workload } from '../support/real-cluster.js';

const blocksOf = (path: string, language: string) =>
  [...readFileSync(path, 'utf8').matchAll(new RegExp(`\`\`\`${language}\\n([^]*?)\`\`\``, 'g'))]
    .map(([, block]) => block)
    .join('');

test('every runbook runs as written, and ends with both piles in sync', async () => {
  const XDG_STATE_HOME = scratch();
  const cluster = await startCluster({}, join(XDG_STATE_HOME, 'pilebridge', 'dev'));
  await cluster.s3('a1', 'PUT', '/test/key', Buffer.from('value'));
  const runbooks = readdirSync('docs/operating/runbooks').filter((name) => name !== 'README.md');
  expect(runbooks).toHaveLength(8);
  for (const name of runbooks) {
    const script = blocksOf(`docs/operating/runbooks/${name}`, 'sh').replace(
      /^(.*)# exits (\d)$/gm,
      'code=0; $1 || code=$?; test $code = $2',
    );
    const { code, output } = await exec('bash', ['-exc', script], withCli({ XDG_STATE_HOME }));
    expect(code, `${name}\n${output}`).toBe(0);
    await cluster.operator.change({ kind: 'switchover', newPrimary: 'a' });
    expect(await cluster.states()).toBe('PRIMARY SYNCHRONIZED');
    expect(String((await cluster.s3('a1', 'GET', '/test/key')).body)).toBe('value');
  }
}, 400_000);

test('the switchover script moves service, goes back when a check fails, and refuses a sick cluster', async () => {
  const cluster = await startCluster();
  const env = withCli({ PILEBRIDGE_CONFIG: cluster.config });
  const script = async (...args: string[]) => (await exec('config/switchover.sh', args, env)).code;
  const load = new Workload(cluster);
  await load.start('a1', 'b1');
  expect([await script('b'), await script('b'), await cluster.states()]).toEqual([0, 0, 'SYNCHRONIZED PRIMARY']);
  expect([await script('a', 'false'), await cluster.states()]).toEqual([10, 'SYNCHRONIZED PRIMARY']);
  expect(
    await exec(process.execPath, ['--input-type=module'], env, blocksOf('docs/reference/library.md', 'js')),
  ).toEqual({
    code: 0,
    output: expect.stringContaining('Pile a serves'),
  });
  await load.stop();
  expect(load.failures).toEqual([]);
  await cluster.kill({ etcd: 'b' });
  expect([await script('b'), await cluster.states()]).toEqual([1, 'PRIMARY SYNCHRONIZED']);
});
