import { buffer } from 'node:stream/consumers';
import { VOLUME } from './workload.js';

/** A client is told that it may try again. Anything else means that data is not where it should be. */
const PASSING = ['TIMEOUT', 'UNREACHABLE', 'STOPPED', 'NO_SPACE', 'DIED'];

export const anyNodeOf = (world, reaches = ({ unreachable }) => !unreachable) => ({
  ...world.dice.pick([...world.nodes.values(), ...world.clones].filter(reaches)),
});

/** Makes a call as a frontend of the node would. */
export async function onNode(world, { storageNode, process }, work) {
  if (!storageNode || process.dead) throw { refused: true };
  try {
    return await process.unlessKilled(async () => {
      if (storageNode.gate.refusal() !== null) throw { refused: true };
      storageNode.gate.inFlight += 1;
      return work(storageNode).finally(() => (storageNode.gate.inFlight -= 1));
    });
  } catch (error) {
    if (error.code === 'NO_SPACE') world.count('a write refused for lack of space');
    throw Object.assign(error, { fatal: !error.refused && !PASSING.includes(error.code) });
  }
}

/** The workload's way into a simulated cluster: the calls that the S3 and NBD frontends make, on any node. */
export function simPort(world, reaches) {
  const { scheduler, dice } = world;
  const anyNode = () => anyNodeOf(world, reaches);
  const on = (node, work) => onNode(world, node, work);
  const inBucket = (name, work) => on(anyNode(), async ({ objects }) => work(await objects.bucket(name)));

  return {
    nowMs: () => scheduler.nowMs,
    sleep: (delayMs) => scheduler.sleep(delayMs),
    put: (name, key, body, { condition, inParts, etag, padding }) =>
      inBucket(name, async (bucket) => {
        const headers = [['x-amz-meta-padding', padding]];
        const source = { pieces: body, chunksInFlight: 2, finish: () => headers };
        if (!inParts) return (await bucket.put(key, source, condition)).outcome;
        const upload = { key, id: dice.id() };
        await bucket.tablet.begin({ ...upload, headers });
        await bucket.putPart(upload, 1, source);
        const { outcome } = await bucket.tablet.complete({
          ...upload,
          revision: 1,
          numbers: [1],
          info: { sizeBytes: body.length, etag, headers },
          condition,
        });
        if (outcome !== 'done') await bucket.tablet.cancel(upload);
        return outcome;
      }),
    remove: (name, key, condition) => inBucket(name, ({ tablet }) => tablet.remove({ key, condition })),
    list: (name) =>
      inBucket(
        name,
        async ({ tablet }) => (await tablet.list({ prefix: '', delimiter: '', after: '', limit: 1000 })).objects,
      ),
    get: (name, key) =>
      inBucket(name, async (bucket) => {
        const download = await bucket.get(key);
        // A download that stalls for long is cut if its object is replaced meanwhile.
        return (
          download &&
          buffer(download.read(0, download.info.sizeBytes, 2)).catch((error) =>
            Promise.reject(Object.assign(error, { code: 'STOPPED' })),
          )
        );
      }),
    async connect() {
      const [node, closed] = [anyNode(), new AbortController()];
      const patiently = (work) => {
        // As the NBD server does.
        const look = () =>
          node.process.running && node.storageNode?.gate.stranded()
            ? closed.abort()
            : (cancel = scheduler.after(1000, look));
        let cancel = scheduler.after(1000, look);
        return on(node, work).finally(() => cancel());
      };
      const { volume } = await patiently(({ opener }) => opener.open(VOLUME.name, closed.signal));
      return {
        write: (offset, data, sync) => patiently(() => volume.write(offset, data, sync)),
        trim: (offset, length, sync) => patiently(() => volume.zero(offset, length, sync, false)),
        read: async (offset, length) => Buffer.concat(await patiently(() => volume.read(offset, length))),
        flush: () => patiently(() => volume.flush()),
        close: () => closed.abort(),
      };
    },
  };
}
