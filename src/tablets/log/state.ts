import { type BlobId, blobPosition, blobSize, ORIGIN, type Position } from '../../disk/blob-id.js';
import { sum } from '../../runtime/tasks.js';
import type { Machine } from '../tablet.js';
import type { LogEntry, Checkpoint } from './entry.js';
import { isRequestRows, type RequestRows, RequestTable } from './request-table.js';

/** What reading one more blob costs a recovery, in bytes. */
const ENTRY_OVERHEAD_BYTES = 256;

export interface Flags {
  position: Position;
  keep: BlobId[];
  doNotKeep: BlobId[];
}

/** What a log amounts to, up to `position`. Recovery and the live tablet build it by the same steps. */
export class TabletState<Command, Result, M extends Machine<Command, Result>> {
  position = ORIGIN;
  /** The data epoch of the last entry. */
  epoch: string | null = null;
  checkpoint: Checkpoint | null = null;
  logBytes = 0;
  /** The flags that may not have reached every pile, oldest first. A new generation sends them again. */
  unconfirmed: Flags[] = [];
  /** The entries after the checkpoint. */
  tail: BlobId[] = [];
  /** The payloads that were last known to be lost. */
  lost: BlobId[] = [];
  requests = new RequestTable<Result>();

  constructor(readonly machine: M) {}

  get checkpointBytes(): number {
    return sum(this.checkpoint?.parts.map(blobSize) ?? []);
  }

  /** The weight of the log after the checkpoint. */
  get tailBytes(): number {
    return this.logBytes - (this.checkpoint?.logBytes ?? 0);
  }

  apply(id: BlobId, entry: LogEntry<Command>): (Result | undefined)[] {
    const position = blobPosition(id);
    const flags: Flags = { position, keep: [], doNotKeep: [] };
    const drop = (id: BlobId): void => void flags.doNotKeep.push(id);
    const keep = (id: BlobId): void => void flags.keep.push(id);
    const results = entry.commands.map(([command, blob, requestId]) => {
      if (blob) keep(blob);
      const apply = (): Result => this.machine.apply(command, blob, drop, keep);
      if (!requestId) return apply();
      const { fresh, result } = this.requests.once(requestId, apply);
      if (!fresh && blob) drop(blob);
      return result;
    });
    if (entry.snapshot) {
      const { replaces, ...checkpoint } = entry.snapshot;
      this.checkpoint = checkpoint;
      flags.keep.push(...checkpoint.parts);
      replaces.forEach(drop);
      this.tail = this.tail.filter((earlier) => blobPosition(earlier) > checkpoint.position);
    }
    this.tail.push(id);
    this.lost = entry.lost ?? this.lost;
    this.confirm(entry.confirmed);
    if (flags.keep.length + flags.doNotKeep.length > 0) this.unconfirmed.push(flags);
    this.position = position;
    this.epoch = entry.epoch;
    this.logBytes += blobSize(id) + ENTRY_OVERHEAD_BYTES;
    return results;
  }

  confirm(through: Position): void {
    const [oldest] = this.unconfirmed;
    if (oldest && oldest.position <= through)
      this.unconfirmed = this.unconfirmed.filter(({ position }) => position > through);
  }

  /** The state as of this call, however much later it is read. */
  rows(): Iterable<unknown> {
    const requests = this.requests.rows();
    const rows = this.machine.rows();
    return (function* () {
      yield requests;
      yield* rows;
    })();
  }

  async restore(checkpoint: Checkpoint, parts: AsyncIterable<unknown[]>): Promise<void> {
    for await (const rows of parts) for (const row of rows) this.restoreRow(row);
    this.position = checkpoint.position;
    this.logBytes = checkpoint.logBytes;
  }

  restoreRow(row: unknown): void {
    if (isRequestRows(row)) this.requests = new RequestTable(row as RequestRows<Result>);
    else this.machine.restore(row);
  }
}

/** For code that handles any tablet's state alike. */
export type AnyState = TabletState<unknown, unknown, Machine<unknown, unknown>>;
