import {
  BLOCK_BYTES,
  blocksOf,
  type DigestReply,
  extentsOf,
  type RowMap,
  SPOILED_BLOCK,
  type WriteRequest,
} from '../../disk/rows/requests.js';
import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { allFinished } from '../../runtime/tasks.js';
import type { Replica, Row, Span } from '../geometry.js';
import type { Mirror, Send } from '../tablet/mirror.js';
import { clearingOf, type Differences, fitted, patchOf } from './compare.js';

export type Digests = Map<Replica, DigestReply>;
/** Whether holes are read too. */
type Depth = boolean | ((replica: Replica) => boolean);
type PatchOptions = Pick<WriteRequest, 'sync' | 'essential'>;

export const digesting =
  ({ extent }: Span, deep: Depth): Send<DigestReply> =>
  (replica, stamp) =>
    replica.disk.digestRow({ ...stamp, extent, deep: typeof deep === 'boolean' ? deep : deep(replica) });
export const clearing =
  (digests: Digests, { extent }: Span, sync: boolean): Send<unknown> =>
  (replica, stamp) => {
    const reply = digests.get(replica);
    const patch = reply ? clearingOf(reply, extent) : patchOf([], new Map());
    return replica.disk.writeRow({ ...stamp, ...patch, sync, essential: true });
  };
export const patching =
  ({ wrong }: Differences, fetched: Map<number, Buffer>, how: PatchOptions): Send<unknown> =>
  (replica, stamp) =>
    replica.disk.writeRow({ ...stamp, ...fitted(patchOf(wrong.get(replica) ?? [], fetched), stamp.row), ...how });
export const mapping =
  ({ extent }: Span): Send<RowMap> =>
  ({ disk }, stamp) =>
    disk.mapRow({ ...stamp, extent });

export class DiskFailure extends Fault {
  constructor(
    readonly replica: Replica,
    { code, message }: Fault,
  ) {
    super(code, `on node ${replica.node}, ${message}`);
  }
}

/**
 * The steps that resyncs and copies share. A step fails unless every replica that it names answers. Callers that write
 * hold the interval lock.
 */
export class Patcher {
  constructor(private readonly mirror: Mirror) {}

  async digests(row: Row, replicas: Replica[], span: Span, deep: Depth): Promise<Digests> {
    const replies = await this.each(row, replicas, digesting(span, deep));
    return new Map(replicas.map((replica, index) => [replica, required(replies[index], 'digests')]));
  }

  async fetch(row: Row, { sources }: Differences, torn: boolean): Promise<Map<number, Buffer>> {
    const fetched = new Map<number, Buffer>();
    for (const source of new Set([...sources.values()].filter((replica) => replica !== null))) {
      const extents = extentsOf([...sources].filter(([, from]) => from === source).map(([block]) => block));
      const {
        data,
        bad,
        absent = [],
      } = await this.mirror
        .direct(source, row.row, ({ disk }, stamp) => disk.readRow({ ...stamp, extents }))
        .catch((error: unknown) => {
          // The next comparison leaves out a source that goes on failing.
          throw isFault(error, 'CORRUPT') ? new Fault('RACE', error.message) : error;
        });
      if (bad.length > 0 && !torn) throw new Fault('RACE', 'a block has just gone bad');
      extents.forEach(([first, count], index) => {
        for (let at = 0; at < count; at++)
          fetched.set(first + at, required(data[index], 'data').subarray(at * BLOCK_BYTES, (at + 1) * BLOCK_BYTES));
      });
      // A first write to a layer whose data has not landed must not hide what lies beneath.
      for (const block of blocksOf(absent)) fetched.delete(block);
      // A block that is known to be lost is no torn write, and must not be given a checksum.
      for (const block of bad) if (fetched.get(block)?.equals(SPOILED_BLOCK)) fetched.set(block, SPOILED_BLOCK);
    }
    return fetched;
  }

  async patch(row: Row, differences: Differences, how: PatchOptions, torn = false): Promise<void> {
    const fetched = await this.fetch(row, differences, torn);
    await this.each(row, [...differences.wrong.keys()], patching(differences, fetched, how));
  }

  requireSettled(span: Span): void {
    if (this.mirror.epochs.inDoubt(span)) throw new Fault('RACE', 'a write has failed meanwhile');
  }

  each<T>(row: Row, replicas: Replica[], send: Send<T>): Promise<T[]> {
    return allFinished(
      replicas.map((replica) =>
        this.mirror.direct(replica, row.row, send).catch((error: unknown) => {
          throw isFault(error, 'NO_SPACE', 'CORRUPT') ? new DiskFailure(replica, error) : error;
        }),
      ),
    );
  }
}
