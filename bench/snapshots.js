// What a snapshot costs: the pause, the first write after it, and fio through many layers.
import { readdirSync, statSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Negotiation } from '../dist/frontends/nbd/client.js';
import { COMMAND } from '../dist/frontends/nbd/protocol.js';
import { Snapshots, Volumes } from '../dist/operator/index.js';
import { run } from './programs.js';
import { median, withCluster } from './support.js';
import { rounded, row, summary } from './table.js';
import { compareJobs, fio, SIZE_BYTES } from './volumes.js';

const [MiB, GiB] = [2 ** 20, 2 ** 30];
const [PAUSES, LAYERS] = [9, 32];

async function open(uri) {
  const { port, pathname } = new URL(uri);
  const negotiation = await Negotiation.begin(connect({ port, host: '127.0.0.1', noDelay: true }));
  return negotiation.go(pathname.slice(1));
}

/** The longest wait of a client that writes 4 KiB at random, one at a time, while `work` runs and shortly after. */
async function longestWriteMs(uri, sizeBytes, work) {
  const channel = await open(uri);
  let [longestMs, running] = [0, true];
  const writer = (async () => {
    for (const payload = [Buffer.alloc(4096, 1)]; running;) {
      const [offset, startMs] = [4096 * Math.floor((Math.random() * sizeBytes) / 4096), performance.now()];
      await channel.request({ command: COMMAND.write, flags: 0, offset, length: 4096 }, payload);
      longestMs = Math.max(longestMs, performance.now() - startMs);
    }
  })();
  await sleep(1000);
  longestMs = 0;
  await work();
  await sleep(500);
  running = false;
  await writer;
  channel.wire.stream.destroy();
  return longestMs;
}

async function pauses({ volumes, snapshots }) {
  const sizes = { '100 MiB': 100 * MiB, '10 GiB': 10 * GiB };
  for (const [words, sizeBytes] of Object.entries(sizes)) {
    const names = ['data', 'log'].map((name) => name + sizeBytes);
    const [{ uri }] = await Promise.all(names.map((name) => volumes.create(name, sizeBytes)));
    await fio(uri, '--rw=write --bs=1m --iodepth=8 --end_fsync=1');
    for (const reachBytes of new Set([100 * MiB, sizeBytes])) {
      const [alone, joint, none] = [[], [], []];
      const during = (work) => longestWriteMs(uri, reachBytes, work);
      for (let round = 0; round < PAUSES; round++) {
        none.push(await during(() => run('qemu-io', ['-f', 'raw', '-c', 'flush', uri])));
        alone.push(await during(() => snapshots.create(names.slice(0, 1), `alone${reachBytes}-${round}`)));
        joint.push(await during(() => snapshots.create(names, `joint${reachBytes}-${round}`)));
      }
      const where = `${words} written, writing in ${reachBytes < sizeBytes ? '100 MiB' : 'all'} of it`;
      for (const [kind, values] of Object.entries({ 'a snapshot': alone, 'one of two volumes': joint }))
        row(
          `Longest write during ${kind}, ${where}, against a flush (ms)`,
          `${summary(values)}, at most ${rounded(Math.max(...values))}`,
          summary(none),
          rounded(median(values) / median(none)),
        );
    }
    for (const name of names) await volumes.remove(name, { force: true });
  }
}

async function firstWrite({ volumes, snapshots, node }) {
  const { uri } = await volumes.create('first', GiB);
  const store = join(node('b1').dataDir, 'store');
  const storedBytes = () =>
    readdirSync(store, { recursive: true }).reduce(
      (total, name) => total + 512 * statSync(join(store, name)).blocks,
      0,
    );
  await fio(uri, '--rw=write --bs=1m --size=100m --end_fsync=1');
  const grown = [];
  for (let round = 0; round < 3; round++) {
    await snapshots.create(['first'], `s${round}`);
    await sleep(4000);
    const before = storedBytes();
    await run('qemu-io', ['-f', 'raw', '-c', 'write -P 7 50M 4k', uri]);
    await sleep(4000);
    grown.push((storedBytes() - before) / 1024);
  }
  row("A node's store grows with the first 4 KiB write after a snapshot (KiB)", summary(grown), '', '');
}

/** Each layer holds 1/64 of the volume, scattered in blocks of 4 KiB. The peer is a volume with the same writes. */
async function layers({ volumes, snapshots }) {
  const uris = [];
  for (const name of ['layered', 'flat']) {
    const { uri } = await volumes.create(name, SIZE_BYTES);
    uris.push(uri);
    await fio(uri, '--rw=write --bs=64k --iodepth=8 --end_fsync=1');
    for (let layer = 0; layer < LAYERS; layer++) {
      await fio(
        uri,
        `--rw=randwrite --bs=4k --iodepth=32 --io_size=${SIZE_BYTES / 64} --randseed=${layer + 1} --randrepeat=0`,
      );
      if (name === 'layered') await snapshots.create([name], `s${layer}`);
    }
  }
  await compareJobs(uris, { filled: true });
}

export default (part) =>
  withCluster({}, async (cluster) => {
    const { spec } = cluster.operator;
    const parts = { ...cluster, volumes: await Volumes.connect(spec), snapshots: await Snapshots.connect(spec) };
    for (const [name, measure] of Object.entries({ first: firstWrite, layers, pauses }))
      if ((part ?? name) === name) await measure(parts);
  });
