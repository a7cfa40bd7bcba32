import { createServer, connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { findEtcd } from '../../dist/dev/etcd-binary.js';
import { claimPorts } from '../../dist/dev/ports.js';
import { background } from './background.js';
import { http, scratch } from './real-cluster.js';

/** One etcd member without TLS, which the test starts and stops itself. `port` begins a block that it may use. */
export async function oneEtcd() {
  const dir = scratch();
  const port = await claimPorts(dir);
  const [endpoint, peer] = [`127.0.0.1:${port}`, `http://127.0.0.1:${port + 1}`];
  const member = ['--name=one', `--initial-cluster=one=${peer}`, `--initial-advertise-peer-urls=${peer}`];
  async function start(folder: string, ...flags: string[]) {
    const etcd = background(await findEtcd(console.error), [
      ...member,
      `--data-dir=${join(dir, folder)}`,
      `--listen-peer-urls=${peer}`,
      `--listen-client-urls=http://${endpoint}`,
      `--advertise-client-urls=http://${endpoint}`,
      ...flags,
    ]);
    await expect.poll(async () => (await http(endpoint, 'GET', '/version')).status).toBe(200);
    return () => (etcd.child.kill('SIGKILL'), etcd.exited);
  }
  return { dir, port, endpoint, member, start };
}

/** A link to a loopback port that takes `roundTripMs`. */
export async function slowLink(port: number, to: number, roundTripMs: number) {
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: '127.0.0.1', port: to, noDelay: true });
    for (const [from, onto] of [
      [near, far],
      [far, near],
    ]) {
      from.on('data', (data) => setTimeout(() => onto.write(data), roundTripMs / 2));
      from.on('error', () => {}).on('close', () => setTimeout(() => onto.destroy(), roundTripMs / 2));
    }
  });
  onTestFinished(() => void server.close());
  await new Promise<void>((resolve) => server.listen(port, '127.0.0.1', resolve));
  return `127.0.0.1:${port}`;
}
