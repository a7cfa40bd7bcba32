import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { findEtcd } from '../../dist/dev/etcd-binary.js';
import { lacks } from './programs.js';
import { scratch } from './real-cluster.js';

const ROOT = join(import.meta.dirname, '..', '..');

/** Hosts are namespaces, which only root can make. */
export const lacksHosts = process.getuid() !== 0 || ['etcdctl', 'ip'].some(lacks);

/**
 * A root shell with a network, an /etc, a /var/lib, two drives and a /usr/local of its own, in which the packages count
 * as installed. Its `ssh` enters the host whose process id is in the file of that name in `directory`.
 */
async function startHost(directory: string) {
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
    readdirSync(join(dir, 'run/units'))
      .filter((name) => name.endsWith('.log'))
      .map((name) => `${name}: ${readFileSync(join(dir, 'run/units', name), 'utf8').slice(-1000)}`);
  async function run(script: string) {
    output = '';
    shell.stdin.write(`{\n${script}\n} < /dev/null 2>&1\necho END OF BLOCK\n`);
    await expect
      .poll(() => output.includes('END OF BLOCK') || shell.exitCode !== null, { timeout: 180_000 })
      .toBe(true)
      .catch(() => {});
    expect(output, `${script}\n${output.slice(-4000)}\n${logs().join('\n')}`).toContain('END OF BLOCK');
    return output;
  }
  writeFileSync(
    join(dir, 'ssh'),
    `#!/bin/sh
    [ "$1" != -o ] || shift 2
    exec nsenter --target "$(cat ${directory}/\${1#root@})" --mount --net sh -c "$2"`,
  );
  await run(`
    mkdir -p local/bin local/lib/pilebridge lib root run/units srv/drive{1,2} drive{1,2} && cp -a /etc etc
    cp ${process.execPath} ${await findEtcd(console.error)} local/bin/
    install ${ROOT}/test/support/systemctl-units.sh local/bin/systemctl
    install ssh local/bin/ssh
    ln -s /bin/true local/bin/apt-get
    ln -s /bin/true local/bin/npm
    ln -s ../lib/pilebridge/bin/run.js local/bin/pilebridge
    mount --bind ${ROOT} local/lib/pilebridge
    mount --bind etc /etc; mount --bind lib /var/lib; mount --rbind local /usr/local
    for folder in root run srv; do mount --bind $folder /$folder; done
    for drive in drive1 drive2; do echo "${dir}/$drive /srv/$drive none bind"; done > /etc/fstab
    mount /srv/drive1; mount /srv/drive2
    mkdir -p /etc/systemd/system
    ip link set lo up`);
  return { run, pid: shell.pid };
}

/** Hosts at 192.0.2.N, on a network that nothing else is on. The link of each is `link0`. */
export async function startHosts(...numbers: number[]) {
  const directory = scratch();
  const hosts = [];
  for (const number of numbers) {
    const host = await startHost(directory);
    writeFileSync(join(directory, `192.0.2.${number}`), String(host.pid));
    if (hosts.push(host) === 1) await host.run('ip link add switch type bridge; ip link set switch up');
    await hosts[0].run(`
      ip link add port${number} type veth peer name link0 netns ${host.pid}
      ip link set port${number} master switch up`);
    await host.run(`ip address add 192.0.2.${number}/24 dev link0; ip link set link0 up`);
  }
  return hosts as Awaited<ReturnType<typeof startHost>>[];
}

/** The blocks in one language under a heading of a page, with its subheadings. */
export function blocksUnder(page: string, heading: string, language = 'sh') {
  const sections = readFileSync(join(ROOT, 'docs/operating', page), 'utf8').split(/^## /m);
  const section = sections.find((text) => text.startsWith(`${heading}\n`)) ?? '';
  const blocks = [...section.matchAll(new RegExp(`\`\`\`${language}\\n([^]*?)\`\`\``, 'g'))].map(([, block]) => block);
  expect(blocks, heading).not.toEqual([]);
  return blocks;
}

/** Runs these sections of the deployment guide on hosts A, B and any others. Returns how many blocks they have. */
export async function followGuide(hosts: Awaited<ReturnType<typeof startHosts>>, ...headings: string[]) {
  const [a, b] = hosts;
  const places = { 'host A': [a], 'host B': [b], 'hosts A and B': [a, b], 'all hosts': hosts };
  const blocks = headings.flatMap((heading) => blocksUnder('deployment.md', heading));
  for (const block of blocks) for (const host of places[/^# On (.*)/.exec(block)[1]]) await host.run(block);
  return blocks.length;
}

export const FIRST_STEPS = ['Install', 'Describe the cluster', 'Start it'];
