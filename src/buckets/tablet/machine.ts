import type { BlobId } from '../../disk/blob-id.js';
import type { Machine } from '../../tablets/tablet.js';
import type { Result } from '../api.js';
import type { IndexCommand } from '../index/merger.js';
import type { Pair } from '../index/page.js';
import { type IndexRow, IndexState } from '../index/state.js';
import type { Outcome } from '../objects.js';
import type { BucketSettings } from '../settings.js';
import { addUsage, noUsage, type Usage } from '../usage.js';
import { FirstLevel, type FirstLevelCommand, type FirstLevelRow } from './first-level.js';

/** A command that was decided before it was logged. It says only what it does, so a replay reads no page. */
export type Change = [
  'change',
  Result,
  writes: Pair[],
  usage: number[],
  drops: BlobId[],
  /** The upload whose chunks are now in `writes` or `drops`. */
  upload: string | null,
  serial: number,
];

export type BucketCommand =
  | ['chunk', upload: string, index: number]
  /** Drops an unfinished upload. At format level 1 also an object that was replaced while it might be read. */
  | ['release', holding: string]
  /**
   * The first step of deleting the bucket, after which it takes nothing more. It must be empty, or else have had just
   * so many lockings.
   */
  | ['close', lockings?: number]
  | FirstLevelCommand
  // These only at format level 2.
  | Change
  | ['configure', BucketSettings]
  | ['swept', after: string]
  | IndexCommand;

export type BucketResult = Outcome | Result;

type Head = Pick<BucketMachine, 'settings' | 'usage' | 'serial' | 'swept' | 'closed'>;
export type Row = ['head', Head] | ['upload', id: string, chunks: [number, BlobId][]] | IndexRow | FirstLevelRow;

type Flag = (id: BlobId) => void;

/** What a bucket's log amounts to. All that grows with the bucket is in `index`. */
export class BucketMachine implements Machine<BucketCommand, BucketResult> {
  readonly index = new IndexState();
  /** The chunks of the bodies that are on their way in. */
  readonly uploads = new Map<string, Map<number, BlobId>>();
  /** Are told of each entry that is written. */
  readonly watchers = new Set<(name: string, value: string) => void>();
  settings: BucketSettings = {};
  usage: Usage = noUsage();
  /** The highest that a version has had. */
  serial = 0;
  /** The key up to which the lifecycle rules have been applied in this pass. */
  swept = '';
  closed = false;
  /** Null once something is logged that the first release cannot read. */
  firstLevel: FirstLevel | null = new FirstLevel(this);

  apply(command: BucketCommand, blob: BlobId | null, drop: Flag, keep: Flag): BucketResult {
    // A closed bucket need not drop the command's blob: all its blobs are about to go with the tablet.
    if (this.closed) return 'closed';
    switch (command[0]) {
      case 'chunk': {
        const [, upload, index] = command;
        if (blob) this.uploads.set(upload, (this.uploads.get(upload) ?? new Map<number, BlobId>()).set(index, blob));
        return 'done';
      }
      case 'release':
        this.takeUpload(command[1]).forEach(drop);
        return this.firstLevel?.apply(command, null, drop) ?? 'done';
      case 'close':
        this.closed = this.usage.versions === 0 || this.usage.lockings === command[1];
        return this.closed ? 'closed' : 'not-empty';
      case 'change':
      case 'configure':
      case 'swept':
      case 'freeze':
      case 'step':
        this.firstLevel = null;
        return this.#applyPaged(command, drop, keep);
      default:
        // In a salvage, the end of the first level may not come where it did.
        return (this.firstLevel ?? new FirstLevel(this)).apply(command, blob, drop);
    }
  }

  write(writes: Iterable<Pair>, usage: number[]): void {
    for (const [name, value] of writes) {
      this.index.write(name, value);
      for (const watcher of this.watchers) watcher(name, value);
    }
    addUsage(this.usage, usage, 1);
  }

  chunksOf(upload: string): BlobId[] {
    return [...(this.uploads.get(upload) ?? [])].sort(([left], [right]) => left - right).map(([, blob]) => blob);
  }

  takeUpload(id: string): BlobId[] {
    const chunks = this.chunksOf(id);
    this.uploads.delete(id);
    return chunks;
  }

  get rowBytes(): number {
    return this.index.rowBytes + JSON.stringify(this.settings).length;
  }

  rows(): Iterable<Row> {
    const { settings, serial, swept, closed } = this;
    const uploads = [...this.uploads].map(([id, chunks]): Row => ['upload', id, [...chunks]]);
    // The head comes twice, so that one lost part of a large checkpoint does not cost the settings.
    const head: Row[] = this.firstLevel
      ? []
      : [['head', { settings, usage: { ...this.usage }, serial, swept, closed }]];
    const entries = (this.firstLevel ?? this.index).rows();
    return (function* (): Generator<Row> {
      for (const rows of [head, entries, uploads, head]) yield* rows;
    })();
  }

  restore(stored: unknown): void {
    const row = stored as Row;
    switch (row[0]) {
      case 'head':
        return void Object.assign(this, row[1], { firstLevel: null });
      case 'upload':
        return void this.uploads.set(row[1], new Map(row[2]));
      case 'serial':
      case 'run':
      case 'table':
      case 'frozen':
      case 'recent':
        this.firstLevel = null;
        this.index.restore(row);
        break;
      default:
        this.firstLevel?.restore(row);
    }
  }

  skipRows(): void {
    this.firstLevel?.skipRows();
  }

  #applyPaged(
    command: Extract<BucketCommand, { 0: 'change' | 'configure' | 'swept' | 'freeze' | 'step' }>,
    drop: Flag,
    keep: Flag,
  ): BucketResult {
    if (command[0] === 'change') {
      const [, result, writes, usage, drops, upload, serial] = command;
      this.write(writes, usage);
      drops.forEach(drop);
      if (upload !== null) this.uploads.delete(upload);
      this.serial = Math.max(this.serial, serial);
      return result;
    }
    if (command[0] === 'configure') this.settings = command[1];
    else if (command[0] === 'swept') this.swept = command[1];
    else if (command[0] === 'freeze') this.index.freeze(command[1]);
    else {
      const [, place, table, kept, dropped] = command;
      this.index.step(place, table);
      kept.forEach(keep);
      dropped.forEach(drop);
    }
    return 'done';
  }
}
