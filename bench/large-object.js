// The most memory that a node uses while one object of 5 GiB goes in through one node and out through the other.
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { Objects } from '../dist/operator/index.js';
import { withCluster } from './support.js';

const MiB = 2 ** 20;
const SIZE_MIB = 5 * 1024;

await withCluster({ secure: true }, async ({ operator, node }) => {
  const [sent, received, piece] = [createHash('sha1'), createHash('sha1'), randomBytes(MiB)];
  function* body() {
    for (let index = 0; index < SIZE_MIB; index++) {
      const numbered = Buffer.concat([Buffer.from(String(index)), piece], MiB);
      sent.update(numbered);
      yield numbered;
    }
  }
  const headers = { 'content-length': SIZE_MIB * MiB };
  (
    await (
      await Objects.connect(operator.spec)
    ).request('PUT', 'bench', 'large', { headers, body: Readable.from(body()) })
  ).resume();
  await operator.change({ kind: 'switchover', newPrimary: 'b' });
  for await (const bytes of await (await Objects.connect(operator.spec)).request('GET', 'bench', 'large'))
    received.update(bytes);
  if (sent.digest('hex') !== received.digest('hex')) throw new Error('The object came back changed.');
  for (const name of ['a1', 'b1']) {
    const peakKiB = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${node(name).pid}/status`, 'utf8'))[1];
    console.log(`Node ${name} used at most ${Math.round(peakKiB / 1024)} MiB.`);
  }
});
