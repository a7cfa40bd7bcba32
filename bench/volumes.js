// fio over NBD, against QEMU's quorum driver over two nbdkit servers.
import { connect } from 'node:net';
import { join } from 'node:path';
import { Volumes } from '../dist/operator/index.js';
import { run, withServers } from './programs.js';
import { until, withCluster } from './support.js';
import { compare, rounded, row, SECONDS } from './table.js';

export const SIZE_BYTES = 512 * 2 ** 20;
const JOBS = {
  '4 KiB random write, depth 1, flush each (/s)': '--rw=randwrite --bs=4k --iodepth=1 --fsync=1',
  '4 KiB random write, depth 32 (/s)': '--rw=randwrite --bs=4k --iodepth=32',
  'The same, flush every 32 (/s)': '--rw=randwrite --bs=4k --iodepth=32 --fsync=32',
  '4 KiB random read, depth 1 (/s)': '--rw=randread --bs=4k --iodepth=1',
  '4 KiB random read, depth 32 (/s)': '--rw=randread --bs=4k --iodepth=32',
  '1 MiB write, depth 8 (MiB/s)': '--rw=write --bs=1m --iodepth=8',
  '1 MiB read, depth 8 (MiB/s)': '--rw=read --bs=1m --iodepth=8',
};

export async function fio(uri, flags) {
  const output = await run('fio', [
    '--name=job',
    '--ioengine=nbd',
    `--uri=${uri}`,
    '--output-format=json',
    ...flags.split(' '),
  ]);
  const [job] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
  return job.read.iops + job.write.iops;
}

const listens = (port) =>
  until(
    () =>
      new Promise((resolve) => {
        const socket = connect(port, '127.0.0.1', () => resolve(Boolean(socket.destroy()))).on('error', () =>
          resolve(false),
        );
      }),
  );

async function startQuorum({ dir, start, nextPort }) {
  const [front, ...backs] = [nextPort(), nextPort(), nextPort()];
  for (const port of backs) {
    await run('truncate', ['-s', SIZE_BYTES, join(dir, `${port}.img`)]);
    start('nbdkit', ['--foreground', '--ipaddr', '127.0.0.1', '--port', port, 'file', `${port}.img`]);
    await listens(port);
  }
  start('qemu-storage-daemon', [
    ...backs.flatMap((port, index) => [
      '--blockdev',
      `nbd,node-name=back${index},server.type=inet,server.host=127.0.0.1,server.port=${port}`,
    ]),
    ...['--blockdev', 'quorum,node-name=disk,vote-threshold=2,read-pattern=fifo,children.0=back0,children.1=back1'],
    ...[
      '--nbd-server',
      `addr.type=inet,addr.host=127.0.0.1,addr.port=${front}`,
      '--export',
      'nbd,id=disk,node-name=disk,writable=on',
    ],
  ]);
  await listens(front);
  return `nbd://127.0.0.1:${front}/disk`;
}

/** What one side left unflushed must not be written back in the other's time. */
export const timed = (uri, flags) => () =>
  fio(uri, `${flags} --time_based --runtime=${SECONDS}`).finally(() => run('sync', []));

/** Runs the seven jobs on our side and on the peer's. If they are `filled` already, the reads come first. */
export async function compareJobs(uris, { filled = false } = {}) {
  // In small pieces, since the size of a write decides that of the page cache's folios, and so the cost of later ones.
  for (const uri of filled ? [] : uris) await fio(uri, '--rw=write --bs=64k --iodepth=8 --end_fsync=1');
  const ratios = [];
  const isWrite = ([, flags]) => Number(filled && flags.includes('write'));
  for (const [name, flags] of Object.entries(JOBS).sort((left, right) => isWrite(left) - isWrite(right))) {
    const sides = uris.map((uri) => timed(uri, flags));
    for (const warmUp of sides) await warmUp();
    ratios.push(await compare(name, ...sides));
  }
  row(
    'Geometric mean of the seven',
    '',
    '',
    rounded(ratios.reduce((product, ratio) => product * ratio) ** (1 / ratios.length)),
  );
}

export default () =>
  withServers((servers) =>
    withCluster({}, async ({ operator }) => {
      const { uri } = await (await Volumes.connect(operator.spec)).create('disk', SIZE_BYTES);
      await compareJobs([uri, await startQuorum(servers)]);
    }),
  );
