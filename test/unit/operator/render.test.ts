import { cpSync, existsSync, mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { guideFolder } from '../../support/cluster-file.js';
import { blocksUnder } from '../../support/hosts.js';
import { exec, lacks } from '../../support/programs.js';

const PILE_A = /^ {2}- name: a\n[^]*?(?=^ {2}- name: b)/m;
const EVERYTHING_BUT_A = /^witness.*\n|^ {2}- name: b[^]*/gm;

test('config render is safe to repeat, keeps secrets private, and removes only what it wrote', async () => {
  const { dir, cli, edit } = await guideFolder();
  const hosts = join(dir, 'hosts');
  const plan = await cli('config render --dry-run');
  expect([plan.warnings, existsSync(hosts)]).toEqual([[], false]);
  expect(await cli('config render')).toEqual(plan);
  expect(await cli('config render')).toMatchObject({ changed: false, written: [] });
  expect(plan.written.filter((path) => /ca\.key/.test(path) || statSync(join(hosts, path)).mode & 0o077)).toEqual([]);

  writeFileSync(join(hosts, 'notes'), 'mine');
  edit(/^witness.*\n/m, '');
  expect((await cli('config render')).removed).toContain('192.0.2.3/certs/witness.key');
  expect(readdirSync(hosts)).toEqual(['.pilebridge-hosts', '192.0.2.1', '192.0.2.2', 'notes', 'push.sh']);
  await cli(`config render --out ${dir}/certs`, 3);
  expect(await exec('sh', [join(hosts, 'push.sh'), '../certs'])).toEqual({
    code: 2,
    output: 'There is no host ../certs.\n',
  });
});

test('config render refuses what would break a unit, a path or a start', async () => {
  const { dir, cli, edit } = await guideFolder();
  for (const [from, to, words] of [
    ['/srv/drive1/a1', '"/srv/a\\nExecStart=x"', 'cannot be written into a unit file'],
    ['/srv/drive1/a1', '/srv/$HOME', 'cannot be written into a unit file'],
    ['/srv/drive1/a1', 'data', 'cannot keep its data in /etc/pilebridge/data'],
    ['/srv/drive1/a1', '/srv/..', 'cannot keep its data in /.'],
    ['192.0.2.3:', '..:', 'cannot name a host'],
    ['192.0.2.1:7001', '192.0.2.1:2380', 'needs 192.0.2.1:2380 for its peers'],
    ['keys: keys.yaml, ', '', 'without TLS and keys'],
    [', etcdPasswordFile: etcd-password', '', 'no password'],
    ['name: b2', 'name: b3', 'node-b3.pem: it does not exist'],
    ['192.0.2.3:', '192.0.2.7:', 'witness.pem lacks the name 192.0.2.7'],
  ]) {
    const undo = edit(from, to);
    expect((await cli('config render', 2)).error.message).toContain(words);
    undo();
  }
  expect(existsSync(join(dir, 'hosts'))).toBe(false);
});

test("the guide's one pile and its mirror-2 render, with a warning if etcd lacks the third host", async () => {
  const { cli, read, edit } = await guideFolder();
  edit(PILE_A, blocksUnder('deployment.md', 'Other shapes', 'yaml')[0]);
  edit(EVERYTHING_BUT_A, '');
  await cli('certs init');
  expect(await cli('config render')).toMatchObject({
    warnings: [],
    hosts: [
      { name: '192.0.2.1', units: ['pilebridge-etcd@a-2379', 'pilebridge@a1'] },
      { name: '192.0.2.11', units: ['pilebridge-etcd@a-2379', 'pilebridge@a2'] },
      { name: '192.0.2.21', units: ['pilebridge-etcd@a-2379'] },
    ],
  });
  expect(read('hosts/192.0.2.21/etcd-a-2379.env').match(/=https:\/\/[\d.]+:2380/g)).toHaveLength(3);
  edit('192.0.2.21:2379', '192.0.2.1:12379');
  expect((await cli('config render')).warnings).toEqual([expect.stringContaining('loses its etcd with 192.0.2.1,')]);
});

test.skipIf(lacks('systemd-analyze'))(
  "systemd accepts the units, and has a node wait for its drive's mount",
  async () => {
    const { dir, cli, read, edit } = await guideFolder();
    edit('/srv/drive2/a2', '/srv/drive2/100% full');
    await cli('config render');
    const units = join(dir, 'units');
    for (const [, name, target] of read('hosts/192.0.2.1/install.sh').matchAll(
      /^put .* (\S+) \/etc\/systemd\/system\/(.*)/gm,
    )) {
      mkdirSync(dirname(join(units, target)), { recursive: true });
      cpSync(join(dir, 'hosts/192.0.2.1', name), join(units, target));
    }
    for (const path of ['srv/drive2', 'var/lib/pilebridge/x1'])
      writeFileSync(
        join(units, `${path.replaceAll('/', '-')}.mount`),
        `[Mount]\nWhat=tmpfs\nType=tmpfs\nWhere=/${path}\n`,
      );
    const verify = (level: string, ...names: string[]) =>
      exec('systemd-analyze', ['verify', ...names.map((name) => `${name}.service`)], {
        ...process.env,
        SYSTEMD_UNIT_PATH: `${units}:`,
        SYSTEMD_LOG_LEVEL: level,
      });
    expect(await verify('info', 'pilebridge@a2', 'pilebridge-etcd@a-2379')).toEqual({ code: 0, output: '' });
    const rendered = (await verify('debug', 'pilebridge@a2')).output;
    for (const line of [
      'Requires: srv-drive2.mount',
      'After: srv-drive2.mount',
      'RequiresMountsFor: /srv/drive2/100% full',
    ])
      expect(rendered.includes(line), line).toBe(true);
    // It has no drop-in, and so is the sample as it is.
    expect((await verify('debug', 'pilebridge@x1')).output.includes('Requires: var-lib-pilebridge-x1.mount')).toBe(
      true,
    );
  },
);
