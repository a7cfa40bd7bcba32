import { expect } from 'vitest';
import { Bucket } from '../../src/buckets/client/bucket.js';
import { IndexMemory } from '../../src/buckets/index/memory.js';
import { Merger } from '../../src/buckets/index/merger.js';
import { leavesIn } from '../../src/buckets/index/table.js';
import { PAST } from '../../src/buckets/index/view.js';
import { BucketHoldings } from '../../src/buckets/tablet/holdings.js';
import { salvageBucket } from '../../src/buckets/tablet/salvage.js';
import { startBucket } from '../../src/buckets/tablet/tablet.js';
import { countEntry, noUsage } from '../../src/buckets/usage.js';
import { DEFAULT_SETTINGS } from '../../src/config/settings.js';
import { CopyJob } from '../../src/copy/copy-job.js';
import { Pacer } from '../../src/copy/pacer.js';
import { blobChannelIndex } from '../../src/disk/blob-id.js';
import { stub } from '../../src/interconnect/rpc.js';
import { GroupVerify } from '../../src/proxyproxy/verifier.js';
import { systemClock } from '../../src/runtime/clock.js';
import { inspectionOf } from '../../src/tablets/log/inspection.js';
import { call, withBlobFaults } from './blob-faults.js';
import { contentsOf } from './bucket-contents.js';
import { testRuntime } from './memory.js';
import { memoryBridge } from './memory-bridge.js';

export const DAY_MS = 86_400_000;
/** Gives tables of 2 KiB, so that a few dozen keys make several runs. */
export const TINY_CACHE = 64 * 1024;
export const ALL = { prefix: '', delimiter: '', after: '', afterId: '', limit: 1e6 };

export const heldBy = ({ log, index }) => contentsOf({ BucketHoldings, countEntry, noUsage, PAST }, log.machine, index);

/** A bucket's real tablet over a memory bridge. With `hurried`, its timers run 50 times as fast. */
export async function bucketWorld({ indexCache = DEFAULT_SETTINGS.indexCache, hurried = false, level = 2 } = {}) {
  const world = withBlobFaults(await memoryBridge());
  world.bridge.config().level = level;
  const record = { id: 2, kind: 'bucket', name: 'unit', groups: [0, 0], mayBeNew: true };
  const skew = { wallMs: 0, monotonicMs: 0 };
  const ownClock = {
    ...systemClock,
    wallMs: () => systemClock.wallMs() + skew.wallMs,
    monotonicMs: () => systemClock.monotonicMs() + skew.monotonicMs,
    after: (delayMs, action) => systemClock.after(hurried ? delayMs / 50 : delayMs, action),
  };
  let tablet;
  const context = (clock = ownClock) => {
    tablet?.runtime.stop();
    return { runtime: { ...testRuntime(), clock }, bridge: world.bridge, record };
  };
  const restart = async (clock = ownClock) => {
    const own = context(clock);
    tablet = { ...own, ...(await startBucket(own, DEFAULT_SETTINGS, new IndexMemory(indexCache))) };
  };
  const api = stub((method, request) => tablet.api[method](request, call()));
  const put = (key: string, value = `value of ${key}`, more = {}) => {
    const info = { sizeBytes: value.length, etag: value.slice(0, 32), headers: [] };
    return api.put({ key, info, upload: null, condition: null, data: [Buffer.from(value)], ...more });
  };
  const listing = async (node = 'a1') => {
    const items = [];
    for (let after = ''; after !== null;) {
      const page = await world.direct(node, 'range', { after, before: '~' });
      items.push(...page.items);
      after = page.next;
    }
    return items;
  };
  /** Until the newest entry is marked, which a round of collection does last. */
  const collected = () =>
    expect
      .poll(async () => (await listing()).findLast(({ id }) => !blobChannelIndex(id)).keep, { interval: 20 })
      .toBe(true);
  const inspection = () => inspectionOf(tablet.log.losses);
  const owners = {
    explain: (ids) => inspection().explain({ ids }, call()),
    arbitrate: (ids, repair) => inspection().arbitrate({ ids, repair }, call()),
  };
  const jobOf = (stream) => {
    const pacer = new Pacer(
      () => world.bridge.config().copy,
      () => false,
    );
    return new CopyJob(testRuntime(), pacer, [stream], owners);
  };
  const bucket = new Bucket(testRuntime(), api);
  await restart();
  record.mayBeNew = false;
  return {
    ...{ ...world, api, record, skew, restart, put, listing, collected, jobOf },
    tablet: () => tablet,
    async get(key: string, version = undefined) {
      const download = bucket.downloadOf(key, await api.find({ key, version, read: true }));
      return download ? textOf(download.read(0, download.info.sizeBytes, 4)) : undefined;
    },
    download: (key: string) => bucket.get(key),
    keys: async () => (await api.list(ALL)).objects.map(({ key }) => key),
    remove: (key: string) => api.remove({ key, condition: null }),
    erase: (key: string, version = undefined, bypass = false) => api.erase({ key, version, condition: null, bypass }),
    configure: (change) => api.configure({ change }),
    salvage: (forReal = true) => salvageBucket(context(), forReal, new IndexMemory(indexCache)),
    payloads: async () => (await listing()).filter(({ id }) => blobChannelIndex(id)).length,
    async putAll(...keys: string[]) {
      for (const key of keys) await put(key);
      await collected();
    },
    /** Sends all characters but the last ahead, each as a chunk of its own. Returns the fields of the last call. */
    async sendAhead(value: string) {
      const upload = { id: testRuntime().random.id(), chunks: value.length - 1 };
      await Promise.all(
        [...value.slice(0, -1)].map((chunk, index) =>
          api.putChunk({ upload: upload.id, index, data: [Buffer.from(chunk)] }),
        ),
      );
      return { upload: upload.chunks > 0 ? upload : null, data: [Buffer.from(value.slice(-1))] };
    },
    /** Writes the recent changes as a run of one table, and returns its leaves. */
    async flush() {
      const { runtime, index, log } = tablet;
      const sizes = { tableBytes: 2 ** 20, leafBytes: 2 ** 14, freezeBytes: 1 };
      const merger = new Merger(runtime.clock, index, sizes, log, () => Infinity);
      while (await merger.step());
      await collected();
      const [table] = index.state.runs[0].tables;
      return leavesIn(await index.pages.directory(table), table.id);
    },
    /** Until both piles have just the blobs that the bucket holds, and it has no garbage. */
    async tidy() {
      const flaw = async () => {
        skew.monotonicMs += DEFAULT_SETTINGS.uploadExpiry;
        const { machine, losses } = tablet.log;
        const held = await heldBy(tablet);
        const wanted = new Set([...held.blobs, ...(losses.state.checkpoint?.parts ?? [])]);
        for (const node of ['a1', 'b1']) {
          const ids = (await listing(node)).map(({ id }) => id).filter(blobChannelIndex);
          const leaked = ids.find((id) => !wanted.has(id));
          if (leaked || ids.length < wanted.size) return leaked ? `${leaked} is leaked` : 'a blob is missing';
        }
        return held.flaw ?? (machine.usage.garbage + machine.uploads.size > 0 ? 'there is garbage' : null);
      };
      await expect.poll(flaw, { interval: 20, timeout: 15_000 }).toBeNull();
    },
    async verify(repair = false) {
      const job = jobOf(new GroupVerify(world.bridge, 0, { kind: 'verify', job: String(Math.random()) }, repair));
      await job.run();
      const named = [...job.progress.named];
      let after = null;
      do {
        const { mismatches, next } = await inspection().inspect({ after, repair }, call());
        named.push(...mismatches.named);
        after = next;
      } while (after !== null);
      return named;
    },
  };
}

export async function textOf(chunks) {
  let text = '';
  for await (const chunk of chunks) text += String(chunk);
  return text;
}
