// The clients of the simulator and of the chaos run. They reach the cluster through a `port`, which each of those supplies.
import { hash } from 'node:crypto';
import { extentsOf } from '../../dist/disk/rows/requests.js';
import { checkBlocks, checkObjects } from './checker.js';

export const BUCKETS = ['one', 'two'];
export const VOLUME = { name: 'disk', sizeBytes: 2 ** 31 };
export const BLOCK_BYTES = 4096;
const KEYS = ['x', 'y', 'z'];
const FILLER = 'filler-';
const OBJECT_CLIENTS = 3;
/** For each client of the volume: pairs of neighbours, in two chunks of one region, in another region and in another row. */
export const BLOCKS = [0, 2].map((first) =>
  [0, 256, 2 ** 14, 2 ** 18].flatMap((base) => [base + first, base + first + 1]),
);

export const contentOf = (value, sizeBytes) => Buffer.alloc(sizeBytes, `<${value}>`);

/** One request for each run of neighbours, all at once. It counts as refused only if all of them were. */
async function eachRun(blocks, request) {
  const results = await Promise.allSettled(
    extentsOf(blocks).map(([block, count]) => request(block * BLOCK_BYTES, count)),
  );
  const errors = results.flatMap(({ reason }) => reason ?? []);
  if (errors.length === 0) return results.map(({ value }) => value);
  if (errors.length === results.length && errors.every(({ refused }) => refused)) throw errors[0];
  throw errors.find(({ fatal }) => fatal) ?? new Error(errors[0].message);
}

/** Null for zeros. Bytes that nobody wrote give a value that nobody wrote. */
export function valueIn(bytes) {
  const [, value] = /^<(.*?)>/.exec(bytes.toString('latin1', 0, 16)) ?? [];
  if (value !== undefined) return bytes.equals(contentOf(value, bytes.length)) ? value : `${value}, damaged`;
  return bytes.length > 0 && bytes.equals(Buffer.alloc(bytes.length)) ? null : 'garbage';
}

export class Workload {
  objects = new Map(BUCKETS.map((bucket) => [bucket, []]));
  blocks = BLOCKS.map(() => []);
  /** The requests that were taken and got no answer. */
  failures = [];
  #values = new Map();
  #etags = new Map();
  #count = 0;
  #running = true;
  #connections = BLOCKS.map(() => null);

  /** A port's methods throw an error that is `refused` if the request was not taken, and `fatal` for an answer that is never right. */
  constructor(port, dice, { pauseMs, say = () => {} }) {
    Object.assign(this, { port, dice, pauseMs, say });
  }

  /** Gives a bucket enough for a checkpoint of several parts, or for many runs. */
  fill() {
    const padding = 'p'.repeat(7000);
    return Promise.all(
      Array.from({ length: 45 }, (_, index) =>
        this.port.put(BUCKETS[0], `${FILLER}${index}`, Buffer.from('x'), { condition: null, padding }),
      ),
    );
  }

  start() {
    const loop = async (step) => {
      while (this.#running) await step().then(() => this.port.sleep(this.dice.between(...this.pauseMs)));
    };
    this.ended = Promise.all([
      ...Array.from({ length: OBJECT_CLIENTS }, () => loop(() => this.#objectStep())),
      ...BLOCKS.map((_, client) => loop(() => this.#blockStep(client))),
    ]);
  }

  stop() {
    this.#running = false;
    return this.ended;
  }

  /** Reads everything once more, which must now work. Returns what each block holds. */
  async readAll() {
    const held = new Map();
    for (const bucket of BUCKETS) {
      for (const key of KEYS) await this.must(() => this.#get(bucket, key));
      await this.must(() => this.write(bucket, 'never', null, null));
    }
    for (const [client, blocks] of BLOCKS.entries()) {
      await this.must(() => this.#onVolume(client, { kind: 'flush' }, (volume) => this.#flush(volume)));
      for (const block of blocks) held.set(block, (await this.must(() => this.#readBlocks(client, [block])))[0]);
    }
    return held;
  }

  async must(read) {
    for (let attempt = 0; attempt < 5; attempt++) {
      const result = await read();
      if (result !== 'unknown' && result !== undefined) return result;
    }
    throw new Error(`A healthy cluster does not answer: ${this.failures.at(-1)}`);
  }

  check(faults) {
    return (
      [
        ...[...this.objects.values()].map(checkObjects),
        ...this.blocks.map((history) => checkBlocks(history, faults)),
      ].find(Boolean) ?? null
    );
  }

  async record(history, operation, work) {
    const startMs = this.port.nowMs();
    const result = await work().catch((error) => {
      if (error.fatal) throw new Error(`${JSON.stringify(operation)} got: ${error.message}`, { cause: error });
      if (error.refused) return undefined;
      this.failures.push(`${JSON.stringify(operation)}: ${error.message}`);
      return 'unknown';
    });
    if (result === undefined) return result;
    history.push({ ...operation, startMs, endMs: this.port.nowMs(), result });
    this.say(history.at(-1));
    return result;
  }

  #objectStep() {
    const { dice } = this;
    const [bucket, key] = [dice.pick(BUCKETS), dice.pick(KEYS)];
    const seen = this.objects.get(bucket).findLast((earlier) => earlier.key === key && earlier.value)?.value;
    const condition = dice.weighted([
      [4, null],
      [1, 'absent'],
      [1, seen ? { is: seen } : null],
    ]);
    return dice.weighted([
      [5, () => this.write(bucket, key, `v${++this.#count}`, condition)],
      [1, () => this.write(bucket, key, null, condition === 'absent' ? null : condition)],
      [4, () => this.#get(bucket, key)],
      [1, () => this.#list(bucket)],
    ])();
  }

  write(bucket, key, value, condition) {
    const { dice, port } = this;
    const byEtag = condition?.is ? [this.#etags.get(condition.is)] : condition;
    const record = (work) =>
      this.record(this.objects.get(bucket), { kind: 'write', bucket, key, value, condition }, work);
    if (value === null) return record(() => port.remove(bucket, key, byEtag));
    const body = contentOf(
      value,
      dice.weighted([
        [97, 16 + dice.below(3000)],
        [2, 140_000],
        [1, 1_100_000],
      ]),
    );
    const inParts = dice.chance(0.1);
    const etag = inParts ? `${hash('md5', hash('md5', body, 'buffer'))}-1` : hash('md5', body);
    this.#etags.set(value, etag);
    this.#values.set(etag, value);
    // Large headers fill the log, so that checkpoints happen.
    return record(() =>
      port.put(bucket, key, body, {
        condition: byEtag,
        inParts,
        etag,
        padding: 'p'.repeat(dice.pick([1, 7000, 7000])),
      }),
    );
  }

  #get(bucket, key) {
    return this.record(this.objects.get(bucket), { kind: 'get', bucket, key }, async () => {
      const body = await this.port.get(bucket, key);
      return (
        body &&
        (this.#values.has(hash('md5', body)) ||
        this.#etags.get(valueIn(body)) === `${hash('md5', hash('md5', body, 'buffer'))}-1`
          ? valueIn(body)
          : 'garbage')
      );
    });
  }

  #list(bucket) {
    return this.record(this.objects.get(bucket), { kind: 'list', bucket }, async () =>
      Object.fromEntries(
        (await this.port.list(bucket))
          .filter(({ key }) => !key.startsWith(FILLER))
          .map(({ key, etag }) => [key, this.#values.get(etag) ?? 'garbage']),
      ),
    );
  }

  #blockStep(client) {
    const { dice } = this;
    const own = BLOCKS[client];
    const at = dice.below(own.length);
    const blocks = dice.chance(0.25)
      ? own.filter((_, index) => index === at || dice.chance(0.3))
      : own.slice(at, at % 2 === 0 && dice.chance(0.3) ? at + 2 : at + 1);
    const [value, sync] = [dice.chance(0.1) ? null : `b${++this.#count}`, dice.chance(0.25)];
    const write = async (volume) => {
      await eachRun(blocks, (offset, count) =>
        value
          ? volume.write(offset, Buffer.concat(Array(count).fill(contentOf(value, BLOCK_BYTES))), sync)
          : volume.trim(offset, count * BLOCK_BYTES, sync),
      );
      return 'done';
    };
    return dice.weighted([
      [4, () => this.#onVolume(client, { kind: 'write', blocks, value, sync }, write)],
      [4, () => this.#readBlocks(client, blocks)],
      [1, () => this.#onVolume(client, { kind: 'flush' }, (volume) => this.#flush(volume))],
    ])();
  }

  async #flush(volume) {
    return (await volume.flush()) ? 'done' : 'lost';
  }

  #readBlocks(client, blocks) {
    return this.#onVolume(client, { kind: 'read', blocks }, async (volume) => {
      const bytes = Buffer.concat(await eachRun(blocks, (offset, count) => volume.read(offset, count * BLOCK_BYTES)));
      return blocks.map((_, index) => valueIn(bytes.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES)));
    });
  }

  /** After any failure the client connects anew. */
  async #onVolume(client, operation, work) {
    this.#connections[client] ??= await this.port.connect().then(
      (volume) => ({ volume, id: ++this.#count }),
      (error) => (error.fatal ? Promise.reject(error) : null),
    );
    const connection = this.#connections[client];
    if (!connection) return undefined;
    const result = await this.record(this.blocks[client], { ...operation, connection: connection.id }, () =>
      work(connection.volume),
    );
    if (result !== undefined && result !== 'unknown') return result;
    connection.volume.close();
    this.#connections[client] = null;
    return result;
  }
}
