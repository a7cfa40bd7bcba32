import { blobsInWords, type Owners, type Pass } from '../copy/copy-job.js';
import type { BlobId } from '../disk/blob-id.js';
import type { Bridge } from '../proxyproxy/view.js';
import { isFault } from '../runtime/fault.js';
import { sum } from '../runtime/tasks.js';
import { KiB } from '../runtime/units.js';
import { catalogRecord } from '../tablets/catalog.js';
import type { Directory } from '../tablets/directory.js';
import type { InspectionApi, Mismatches } from '../tablets/log/inspection.js';
import { type Client, describeTablet, type TabletRecord } from '../tablets/tablet.js';

/** Short, so that a stall shows. */
export const STEP_TIMEOUT_MS = 20_000;
/** What one page of ids weighs for the pacer. */
const PAGE_BYTES = 256 * KiB;

const tabletOf = (id: BlobId): number => parseInt(id.slice(0, 8), 16);
const within = (record: TabletRecord, named: string[]): string[] =>
  named.map((what) => `in ${describeTablet(record)}, ${what}`);

/** What copy jobs ask of the tablets. Only a tablet knows what its blobs are for, and which it still needs. */
export class TabletPasses implements Owners {
  constructor(
    private readonly directory: Directory,
    private readonly bridge: Bridge,
  ) {}

  async explain(ids: BlobId[]): Promise<string[]> {
    const { owned, unknown } = await this.#byOwner(ids);
    const named = blobsInWords(unknown);
    for (const [record, own] of owned) {
      try {
        const costs = await this.#open(record).explain({ ids: own });
        named.push(...within(record, costs).map((cost) => `${cost} is lost`));
      } catch (error) {
        if (isFault(error, 'DAMAGED')) named.push(`${describeTablet(record)} is stopped, and lacks some of its data`);
        // A node of the first release has no such call.
        else if (isFault(error, 'INVALID')) named.push(...within(record, blobsInWords(own)));
        else if (!isFault(error, 'GONE')) throw error;
      }
    }
    return named;
  }

  async arbitrate(ids: BlobId[], repair: boolean): Promise<Mismatches> {
    const all: Mismatches[] = [];
    for (const [record, own] of (await this.#byOwner(ids)).owned) {
      try {
        const found = await this.#open(record).arbitrate({ ids: own, repair });
        all.push({ ...found, named: within(record, found.named) });
      } catch (error) {
        if (!isFault(error, 'DAMAGED', 'INVALID', 'GONE')) throw error;
      }
    }
    return {
      faults: sum(all.map(({ faults }) => faults)),
      mended: sum(all.map(({ mended }) => mended)),
      named: all.flatMap(({ named }) => named),
    };
  }

  /** Has each tablet whose log lies in this group check its blobs. A point to resume after is a tablet id and a key. */
  inspect(group: number, repair: boolean): Pass {
    const records = async (): Promise<TabletRecord[]> => (await this.#records()).records;
    const open = (record: TabletRecord): Client<InspectionApi> => this.#open(record);
    return async function* (from, work) {
      const [firstId, firstKey] = JSON.parse(from || '[0, null]') as [number, string | null];
      const own = (await records()).filter(({ id, groups }) => id >= firstId && groups[0] === group);
      for (const record of own.sort((left, right) => left.id - right.id)) {
        let after = record.id === firstId ? firstKey : null;
        try {
          do {
            const { mismatches, next } = await work.paced(PAGE_BYTES, () => open(record).inspect({ after, repair }));
            work.count({ ...mismatches, named: within(record, mismatches.named) });
            after = next;
            if (after !== null) yield JSON.stringify([record.id, after]);
          } while (after !== null);
        } catch (error) {
          if (isFault(error, 'DAMAGED')) work.count({ faults: 1, named: [`${describeTablet(record)} is stopped`] });
          else if (!isFault(error, 'INVALID', 'GONE')) throw error;
        }
        yield JSON.stringify([record.id + 1, null]);
      }
    };
  }

  #open(record: TabletRecord): Client<InspectionApi> {
    return this.directory.router.open<InspectionApi>(record, STEP_TIMEOUT_MS);
  }

  /** A stopped catalog gives only itself. If it runs, no client can reach a tablet that it does not list. */
  async #records(): Promise<{ records: TabletRecord[]; complete: boolean }> {
    const catalog = catalogRecord(this.bridge.config());
    try {
      const { entries } = await this.directory.list(STEP_TIMEOUT_MS);
      return { records: [catalog, ...entries], complete: true };
    } catch (error) {
      if (!isFault(error, 'DAMAGED')) throw error;
      return { records: [catalog], complete: false };
    }
  }

  async #byOwner(ids: BlobId[]): Promise<{ owned: [TabletRecord, BlobId[]][]; unknown: BlobId[] }> {
    const { records, complete } = await this.#records();
    const tablets = new Set(ids.map(tabletOf));
    const owners = records.filter(({ id }) => tablets.has(id));
    return {
      owned: owners.map((record) => [record, ids.filter((id) => tabletOf(id) === record.id)]),
      unknown: ids.filter((id) => !complete && !owners.some((owner) => owner.id === tabletOf(id))),
    };
  }
}
