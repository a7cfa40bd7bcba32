import { blobChannelIndex, type BlobId, type Channel, channelOf, describeBlob, END } from '../../disk/blob-id.js';
import { type Actor, blobBatches } from '../../disk/requests.js';
import { ProxyProxy } from '../../proxyproxy/proxy-proxy.js';
import type { Bridge } from '../../proxyproxy/view.js';
import { required } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { TabletRecord } from '../tablet.js';

const NAMED_BLOBS = 5;

export function missingBlobs(ids: BlobId[]): Fault {
  const named = ids.slice(0, NAMED_BLOBS).map(describeBlob).join(' ');
  return new Fault('DAMAGED', `${ids.length} of its blobs are missing or corrupt, such as ${named}`);
}

/** The groups that a tablet's channels lie on. */
export class Channels {
  readonly tablet: number;
  /** Each group once. */
  readonly groups: ProxyProxy[];
  readonly dataIndexes: number[];
  readonly #byIndex: ProxyProxy[];

  constructor(runtime: Runtime, bridge: Bridge, record: TabletRecord) {
    const proxies = new Map(record.groups.map((group) => [group, new ProxyProxy(runtime, bridge, group)]));
    this.tablet = record.id;
    this.groups = [...proxies.values()];
    this.#byIndex = record.groups.map((group) => required(proxies.get(group), 'proxy'));
    this.dataIndexes = record.groups.map((_, index) => index).slice(1);
  }

  name(index: number): Channel {
    return channelOf(this.tablet, index);
  }

  group(index: number): ProxyProxy {
    return required(this.#byIndex[index], `channel ${index}`);
  }

  /** The blobs of a channel that lie after the given start of an id. */
  async list(index: number, after: string, actor: Actor, restore: boolean): Promise<BlobId[]> {
    const ids: BlobId[] = [];
    for (let next: string | null = this.name(index) + after; next !== null;) {
      const page = await this.group(index).range({ actor, after: next, before: this.name(index) + END, restore });
      for (const { id, stored } of page.items) if (stored) ids.push(id);
      next = page.next;
    }
    return ids;
  }

  /** Reads blobs of one channel. Absent ones are left out, and a corrupt one is a fault. */
  async read(ids: BlobId[], actor: Actor, restore = false): Promise<Map<BlobId, Buffer>> {
    const found = new Map<BlobId, Buffer>();
    for (const batch of blobBatches(ids)) {
      const result = await this.group(blobChannelIndex(required(batch[0], 'id'))).get({ actor, ids: batch, restore });
      if (result.corrupt.length > 0) throw missingBlobs(result.corrupt);
      result.ids.forEach((id, index) => found.set(id, required(result.data[index], 'data')));
    }
    return found;
  }
}
