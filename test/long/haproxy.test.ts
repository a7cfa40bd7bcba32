import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { Objects } from '../../dist/operator/index.js';
import { askNodes } from '../../dist/operator/nodes/reports.js';
import { background } from '../support/background.js';
import { startHaproxy } from '../support/haproxy.js';
import { lacks } from '../support/programs.js';
import { type RealCluster, startCluster, Workload } from '../support/real-cluster.js';
import { sdk } from '../support/s3-client.js';

/** Ends every so many connections, since one stays with its node. */
function loadThrough(objects, closeEvery = Infinity) {
  let count = 0;
  const s3 = async (_, method, path, body) => {
    const extra = { headers: ++count % closeEvery ? {} : { connection: 'close' }, body: body && Readable.from([body]) };
    const response = await objects.request(method, 'test', path.slice('/test/'.length), extra);
    return { status: response?.statusCode ?? 404, body: response ? await buffer(response) : '' };
  };
  return new Workload({ s3 });
}

/** One qemu-io that reconnects, and writes a new pattern to one block after another. */
function qemuThrough(cluster: RealCluster, port: number) {
  const qemu = background('qemu-io', [
    ...['--object', `tls-creds-x509,id=tls,endpoint=client,dir=${cluster.dir}/certs/nbd-client`, '--image-opts'],
    `driver=nbd,host=127.0.0.1,port=${port},export=disk+vm,tls-creds=tls,reconnect-delay=120`,
  ]);
  const count = (word: string) => qemu.stdout.split(`${word} 65536/65536`).length - 1;
  const command = (verb: string, index: number) => `${verb} -P ${1 + (index % 250)} ${(index % 64) * 65536} 64k\n`;
  let [sent, writing] = [0, true];
  const answer = () => writing && count('wrote') === sent && qemu.child.stdin.write(command('write', sent++));
  const timer = setInterval(answer, 10);
  return {
    async progress() {
      const target = sent + 20;
      await expect.poll(() => qemu.stdout.includes('failed') || sent > target, { timeout: 60_000 }).toBe(true);
      expect(qemu.stdout.match(/.*failed.*/)).toBe(null);
    },
    async verify() {
      writing = false;
      clearInterval(timer);
      const last = Array.from({ length: 64 }, (_, back) => command('read', sent - 1 - back));
      qemu.child.stdin.end(last.join(''));
      expect([await qemu.exited, count('read'), qemu.stdout.match(/.*failed.*/)]).toEqual([0, 64, null]);
    },
  };
}

test.skipIf(lacks('haproxy') || lacks('qemu-io'))(
  'behind the sample HAProxy, no S3 or NBD request fails in a switchover, a takedown or a stop',
  async () => {
    const cluster = await startCluster({ secure: true, set: { drainGrace: '2s' } });
    const { operator } = cluster;
    await cluster.cli('volume create disk --size 1GiB');
    const { objects, nbdPort } = await startHaproxy(cluster);
    const [load, qemu] = [loadThrough(objects, 10), qemuThrough(cluster, nbdPort)];
    await load.start('haproxy');
    await qemu.progress();
    await operator.change({ kind: 'takedown', pile: 'a' });
    await qemu.progress();
    await operator.change({ kind: 'rejoin', pile: 'a' });
    await operator.change({ kind: 'switchover', newPrimary: 'a' });
    const requests = async () => (await askNodes(operator.spec)).get('a1').traffic.requests;
    const before = await requests();
    await expect.poll(requests).toBeGreaterThan(before + 100);
    await operator.change({ kind: 'takedown', pile: 'a' });
    await cluster.kill({ pile: 'a' });
    await load.progress(200);
    await load.stop();
    expect(load.failures).toEqual([]);
    await load.verify('haproxy');

    await cluster.signal({ node: 'b1' }, 'SIGTERM');
    await expect.poll(async () => (await askNodes(operator.spec)).size).toBe(0);
    await cluster.kill({ node: 'b1' });
    await cluster.start({ node: 'b1' });
    await qemu.progress();
    await qemu.verify();
  },
);

test.skipIf(lacks('haproxy') || lacks('qemu-io'))(
  'the sample HAProxy moves open S3 and NBD connections off a site that is frozen, or cut off',
  async () => {
    const cluster = await startCluster({ secure: true, faults: true, set: { requestTimeout: '3s' } });
    const { operator } = cluster;
    await cluster.cli('volume create disk --size 1GiB');
    const { objects, nbdPort } = await startHaproxy(cluster);
    const [load, qemu] = [loadThrough(objects), qemuThrough(cluster, nbdPort)];
    const bothGoOn = () => Promise.all([load.progress(), qemu.progress()]);
    await load.start('haproxy');
    await bothGoOn();
    await cluster.signal({ pile: 'a' }, 'SIGSTOP');
    await operator.change({ kind: 'failover', piles: ['a'] });
    await bothGoOn();
    await cluster.signal({ pile: 'a' }, 'SIGCONT');
    await operator.change({ kind: 'rejoin', pile: 'a' });

    await cluster.isolate('b');
    await cluster.cli('failover --pile b --yes', 0, cluster.piles[0].config);
    await bothGoOn();
    expect((await askNodes(operator.spec)).get('b1').config.piles[1].state).toBe('PRIMARY');
    const cutOff = await sdk(cluster, 'b1')
      .putObject({ Bucket: 'test', Key: 'late', Body: 'x' })
      .catch(({ $response }) => $response);
    expect(cutOff).toMatchObject({ statusCode: 503, headers: { connection: 'close' } });
    await load.stop();
    await qemu.verify();
  },
);

test.skipIf(lacks('haproxy'))(
  'the sample HAProxy starts and serves while the names of a lost site are gone',
  async () => {
    const cluster = await startCluster({ secure: true });
    const { nbdPort } = await startHaproxy(cluster);
    await cluster.kill({ pile: 'a' });
    await cluster.cli('failover --pile a --yes');
    const file = join(cluster.dir, 'lost.cfg');
    // A label that is too long makes the lookup fail without asking any server.
    const gone = `${'a'.repeat(64)}.example`;
    const lost = readFileSync(join(cluster.dir, 'haproxy.cfg'), 'utf8')
      .replaceAll('server a1 127.0.0.1', `server a1 ${gone}`)
      .replace(/(?<=bind 127.0.0.1:)\d+/g, (port) => String(Number(port) + 2));
    writeFileSync(file, lost);
    const haproxy = background('haproxy', ['-db', '-f', file]);
    const objects = new Objects(cluster.operator.spec, `127.0.0.1:${nbdPort + 1}`, cluster.credentials);
    await expect.poll(() => objects.buckets()).toEqual(['test']);
    expect(haproxy.stderr).toContain(`could not resolve address '${gone}'`);
  },
);
