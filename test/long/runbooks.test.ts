import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { exec, withCli } from '../support/programs.js';
import { scratch, startCluster, Workload } from '../support/real-cluster.js';

const blocksOf = (path: string, language: string) =>
  [...readFileSync(path, 'utf8').matchAll(new RegExp(`\`\`\`${language}\\n([^]*?)\`\`\``, 'g'))]
    .map(([, block]) => block)
    .join('');

const RUNBOOKS = 'docs/operating/runbooks';
/** The certificates' has a test of its own. */
const runbooks = readdirSync(RUNBOOKS).filter((name) => !/^(README|certificates)\.md$/.test(name));
/** These need a witness, or leave the cluster in another shape. */
const APART = {
  'backup.md': {},
  'etcd.md': { witness: true },
  'power-cut.md': { witness: true },
  'replaced-host.md': {},
  'sites.md': {},
};

async function rehearse(names: string[], shape = {}) {
  const XDG_STATE_HOME = scratch();
  const cluster = await startCluster(shape, join(XDG_STATE_HOME, 'pilebridge', 'dev'));
  await cluster.s3('a1', 'PUT', '/test/key', Buffer.from('value'));
  for (const name of names) {
    await cluster.operator.change({ kind: 'switchover', newPrimary: 'a' });
    const script = blocksOf(`${RUNBOOKS}/${name}`, 'sh').replace(
      /^(.*)# exits (\d)$/gm,
      'code=0; $1 || code=$?; test $code = $2',
    );
    const { code, output } = await exec('bash', ['-exc', script], withCli({ XDG_STATE_HOME, TMPDIR: XDG_STATE_HOME }));
    expect(code, `${name}\n${output}`).toBe(0);
    expect((await cluster.states()).split(' ').sort()).toEqual(['PRIMARY', 'SYNCHRONIZED']);
    expect(String((await cluster.s3('b1', 'GET', '/test/key')).body)).toBe('value');
  }
}

test('the runbooks for two piles run as written, one after another, and each ends with both in sync', async () => {
  const names = runbooks.filter((name) => !(name in APART));
  expect(names).toHaveLength(8);
  await rehearse(names);
}, 400_000);

test.each(Object.keys(APART))('the runbook %s runs as written', (name) => rehearse([name], APART[name]), 400_000);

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
