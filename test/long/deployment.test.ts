import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { findEtcd } from '../../dist/dev/etcd-binary.js';
import { lacks } from '../support/programs.js';
import { scratch } from '../support/real-cluster.js';

const ROOT = join(import.meta.dirname, '..', '..');

/** A root shell with a network, an /etc, a /var/lib and a /usr/local of its own, in which the packages count as installed. */
async function startHost() {
  const dir = scratch();
  chmodSync(dir, 0o755);
  const env = { PATH: '/usr/local/bin:/usr/sbin:/usr/bin', HOST_ROOT: dir };
  const shell = spawn('unshare', ['--net', '--mount', 'bash', '-eo', 'pipefail'], { env, cwd: dir, detached: true });
  const ended = once(shell, 'exit');
  onTestFinished(async () => {
    process.kill(-shell.pid, 'SIGKILL');
    await ended;
  });
  let output = '';
  for (const stream of [shell.stdout, shell.stderr]) stream.on('data', (text) => (output += text));
  const logs = () =>
    readdirSync(dir)
      .filter((name) => name.endsWith('.log'))
      .map((name) => readFileSync(join(dir, name), 'utf8').slice(-1000));
  async function run(script: string) {
    output = '';
    shell.stdin.write(`{\n${script}\n} < /dev/null 2>&1\necho END OF BLOCK\n`);
    await expect
      .poll(() => output.includes('END OF BLOCK') || shell.exitCode !== null, { timeout: 120_000 })
      .toBe(true)
      .catch(() => {});
    expect(output, `${script}\n${output}\n${logs().join('\n')}`).toContain('END OF BLOCK');
    return output;
  }
  await run(`
    mkdir -p local/bin local/lib/pilebridge lib root && cp -a /etc etc
    cp ${process.execPath} ${await findEtcd(console.error)} local/bin/
    install ${ROOT}/test/support/systemctl.sh local/bin/systemctl
    ln -s /bin/true local/bin/apt-get
    printf '#!/bin/sh\\necho /usr/local/lib' > local/bin/npm && chmod +x local/bin/npm
    ln -s ../lib/pilebridge/bin/run.js local/bin/pilebridge
    mount --bind ${ROOT} local/lib/pilebridge
    mount --bind etc /etc; mount --bind lib /var/lib; mount --rbind local /usr/local; mount --bind root /root
    mkdir -p /etc/systemd/system
    ip link set lo up`);
  return { run, pid: shell.pid };
}

test.skipIf(process.getuid() !== 0 || ['etcdctl', 'ip'].some(lacks))(
  'the deployment guide leads two hosts to a cluster that survives the loss of one',
  async () => {
    const [a, b] = [await startHost(), await startHost()];
    await a.run(`
    ip link add link0 type veth peer name link0 netns ${b.pid}
    ssh() { shift; nsenter --target ${b.pid} --mount --net "$@"; }`);
    for (const [index, host] of [a, b].entries())
      await host.run(`ip address add 192.0.2.${index + 1}/24 dev link0; ip link set link0 up`);

    const blocks = [
      ...readFileSync(join(ROOT, 'docs/operating/deployment.md'), 'utf8').matchAll(/```sh\n# On (.*)\n([^]*?)```/g),
    ];
    expect(blocks).toHaveLength(8);
    for (const [, where, script] of blocks)
      for (const host of { 'host A': [a], 'host B': [b], 'both hosts': [a, b] }[where]) await host.run(script);

    await a.run('ip link set link0 down');
    await b.run('kill -9 $(cat $HOST_ROOT/pilebridge-etcd@1.pid)');
    await b.run(
      'pilebridge failover --pile a --yes; pilebridge get first/os-release $HOST_ROOT/back; cmp $HOST_ROOT/back /etc/os-release',
    );
    await a.run('ip link set link0 up');
    expect(await b.run('until pilebridge rejoin --pile a --yes; do sleep 1; done; pilebridge list')).toContain(
      'Pile a: SYNCHRONIZED',
    );
  },
);
