import { blobChannelIndex, type BlobId, type Channel, channelOf, END } from '../../disk/blob-id.js';
import { type Actor, blobBatches, type BlobFacts } from '../../disk/requests.js';
import { ProxyProxy, type Recovery } from '../../proxyproxy/proxy-proxy.js';
import type { Bridge } from '../../proxyproxy/view.js';
import { required } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import type { Runtime } from '../../runtime/runtime.js';
import { batches } from '../../runtime/tasks.js';
import type { TabletRecord } from '../tablet.js';

/** Every tablet has this data channel, which lies in the same group as its log. */
export const FIRST_DATA_CHANNEL = 1;

export type Blobs = Map<BlobId, Buffer>;

/** Cuts ids into runs of one channel that fit one request: with their data, or `mostIds` of them without. */
export function* channelBatches(ids: Iterable<BlobId>, mostIds?: number): Generator<[channel: number, ids: BlobId[]]> {
  const byChannel = new Map<number, BlobId[]>();
  for (const id of ids) {
    const known = byChannel.get(blobChannelIndex(id));
    if (known) known.push(id);
    else byChannel.set(blobChannelIndex(id), [id]);
  }
  for (const [channel, own] of byChannel)
    for (const batch of mostIds ? batches(own, mostIds) : blobBatches(own)) yield [channel, batch];
}

/** The tablet has spread onto more groups than the record says that it was started with. */
export class OutdatedRecord extends Fault {
  constructor(readonly groups: number[]) {
    super('RACE', 'it has spread onto more groups');
  }
}

/** The groups that a tablet's channels lie on. */
export class Channels {
  readonly tablet: number;
  /** Each group once. */
  readonly groups: ProxyProxy[];
  /** The group of each channel. */
  readonly groupIds: number[];
  readonly dataIndexes: number[];
  readonly #byIndex: ProxyProxy[];

  constructor(
    runtime: Runtime,
    private readonly bridge: Bridge,
    record: Pick<TabletRecord, 'id' | 'groups'>,
  ) {
    const proxies = new Map(record.groups.map((group) => [group, new ProxyProxy(runtime, bridge, group)]));
    this.tablet = record.id;
    this.groupIds = record.groups;
    this.groups = [...proxies.values()];
    this.#byIndex = record.groups.map((group) => required(proxies.get(group), 'proxy'));
    this.dataIndexes = record.groups.map((_, index) => index).slice(FIRST_DATA_CHANNEL);
  }

  /** The data epoch, which a force recovery changes. */
  get epoch(): string {
    return this.bridge.config().epoch.id;
  }

  name(index: number): Channel {
    return channelOf(this.tablet, index);
  }

  group(index: number): ProxyProxy {
    return required(this.#byIndex[index], `channel ${index}`);
  }

  /** The blobs of a channel that lie after the given start of an id, and the Keep flags whose blobs are missing. */
  async *pages(index: number, after: string, actor: Actor, recovery: Recovery = {}): AsyncGenerator<BlobFacts[]> {
    for (let next: string | null = this.name(index) + after; next !== null;) {
      const page = await this.group(index).range({ actor, after: next, before: this.name(index) + END, ...recovery });
      yield page.items;
      next = page.next;
    }
  }

  /** What the stores that are not in sync list of a channel. */
  listElsewhere(index: number): Promise<BlobId[]> {
    return this.bridge.rescueLog(this.group(index).groupId, this.name(index));
  }

  /** Absent blobs are left out. */
  async read(ids: BlobId[], actor: Actor, recovery: Recovery = {}): Promise<{ found: Blobs; corrupt: BlobId[] }> {
    const found: Blobs = new Map();
    const corrupt: BlobId[] = [];
    for (const [channel, batch] of channelBatches(ids)) {
      const result = await this.group(channel).get({ actor, ids: batch, ...recovery });
      corrupt.push(...result.corrupt);
      result.ids.forEach((id, index) => found.set(id, required(result.data[index], 'data')));
    }
    return { found, corrupt };
  }

  /** For blobs that a plain read did not give: looks in every pile in sync, and then in every other store. */
  async seek(ids: BlobId[], actor: Actor): Promise<Blobs> {
    const { found } = await this.read(ids, actor, { anywhere: true });
    for (const [channel, batch] of channelBatches(ids.filter((id) => !found.has(id))))
      for (const [id, bytes] of await this.bridge.rescue(this.group(channel).groupId, batch)) found.set(id, bytes);
    return found;
  }

  /** Writes back rescued blobs that the tablet still needs. Returns whether every pile in sync took them all. */
  async storeAgain(blobs: Blobs, actor: Actor): Promise<boolean> {
    let taken = true;
    for (const [channel, ids] of channelBatches(blobs.keys())) {
      const data = ids.map((id) => required(blobs.get(id), 'data'));
      const { discarded } = await this.group(channel).put({
        actor,
        ids,
        data,
        essential: true,
        mend: true,
        revive: true,
      });
      taken &&= discarded.length === 0;
    }
    return taken;
  }
}
