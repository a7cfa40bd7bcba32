import { simPort } from './sim-port.js';
import { BLOCK_BYTES, BUCKETS } from './workload.js';

export const [BUCKET] = BUCKETS;
/** In the workload's first region, beside its blocks. */
const FIRST_BLOCK = 64;

/** One client that writes through a chosen pile after the workload has stopped, each time an object and a flushed block. */
export class LateWrites {
  #count = 0;

  constructor(world, caretaker) {
    Object.assign(this, { world, caretaker });
  }

  /** Repeats a request until a node of the pile serves it. */
  async served(pile, work) {
    const port = simPort(this.world, (node) => node.pile === pile);
    let answer;
    const attempt = () =>
      work(port).then(
        (value) => ({ value }),
        (error) => (error.fatal ? Promise.reject(error) : { error }),
      );
    await this.caretaker.until(
      () => `pile ${pile} does not serve: ${answer.error?.message}`,
      200,
      async () => !(answer = await attempt()).error,
    );
    return answer.value;
  }

  async write(pile) {
    const number = ++this.#count;
    const write = {
      key: `filler-late-${number}`,
      offset: (FIRST_BLOCK + number) * BLOCK_BYTES,
      bytes: Buffer.alloc(BLOCK_BYTES, `<late${number}>`),
    };
    await this.served(pile, (port) => port.put(BUCKET, write.key, write.bytes, { condition: null, padding: '' }));
    await this.writeBlock(pile, write);
    return write;
  }

  writeBlock(pile, { offset, bytes }) {
    return this.served(pile, async (port) => (await port.connect()).write(offset, bytes, true));
  }

  /** For the object and the block: whether it is `there`, `absent`, or `failing`. */
  find(pile, { key, offset, bytes }) {
    const reads = [(port) => port.get(BUCKET, key), async (port) => (await port.connect()).read(offset, BLOCK_BYTES)];
    return Promise.all(
      reads.map((read) =>
        this.served(pile, read).then(
          (found) =>
            found?.equals(bytes) ? 'there' : !found || found.every((byte) => byte === 0) ? 'absent' : 'wrong',
          (error) => (['DAMAGED', 'CORRUPT'].includes(error.code) ? 'failing' : Promise.reject(error)),
        ),
      ),
    );
  }

  async require(pile, writes, ...allowed) {
    for (const write of writes) {
      const found = await this.find(pile, write);
      if (!found.every((state) => allowed.includes(state)))
        throw new Error(`A promise is broken: the object and the block of ${write.key} are ${found}, not ${allowed}`);
    }
  }
}
