// With `node --import`, makes a node put objects into the bucket `bench` from within, which is quicker than through S3.
import { hash } from 'node:crypto';
import { StorageNode } from '../dist/node/storage-node.js';
import { mapLimited } from '../dist/runtime/tasks.js';

const BODY = Buffer.alloc(1024, 'x');
const AT_ONCE = 1024;

/** In no order, which costs an index the most. */
export const keyOf = (number) => `${hash('md5', String(number)).slice(0, 16)}-${number}`;

function* numbers(from, to) {
  for (let number = from; number < to; number++) yield number;
}

async function fill({ objects }, [from, to]) {
  const bucket = await objects.bucket('bench');
  const source = { pieces: BODY, chunksInFlight: 1, finish: () => [['content-type', 'text/plain']] };
  const put = (number) => bucket.put(keyOf(number), source, null).catch(() => put(number));
  await mapLimited(numbers(from, to), AT_ONCE, async (number) => void (await put(number)));
}

const { start } = StorageNode.prototype;
StorageNode.prototype.start = function () {
  process.once('SIGUSR2', () => fill(this, process.env.BENCH_FILL.split(' ').map(Number)));
  return start.call(this);
};
