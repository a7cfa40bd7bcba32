import type { Machine } from '../../tablets/tablet.js';
import { layerOf, ROW_REGIONS, rowOf } from '../geometry.js';
import { FLAT, type Tree } from '../layers/tree.js';
import { latest, type Mark } from '../mark.js';
import { applyToHolds, type HoldCommand, type Holds, NEVER_HELD } from './holds.js';

/** A region that has been written in one layer. Where none of its layers has one, a volume reads as zeros. */
export interface Region {
  /** The replicas that have all that was flushed to the region. For every other replica the region is dirty. */
  holders: string[];
  /** Writes may be under way or unflushed, so after a crash the holders may differ. */
  open: boolean;
  /**
   * The holders that restarted with unflushed writes, or were copied to in doubt. They are inconsistent until the
   * region is resynced.
   */
  behind: string[];
}

export type VolumeCommand =
  /** `holders` counts only for a new region. */
  | ['open', region: number, holders: string[]]
  | ['seal', region: number]
  | ['include', region: number, replicas: string[], behind: boolean]
  | ['exclude', region: number, replicas: string[]]
  /** The replica's file is gone. */
  | ['lose', row: number, replica: string]
  /** A store answers under another run than before, and these regions had unflushed writes. */
  | ['run', store: string, run: string, regions: number[]]
  /** These holders are no longer behind. */
  | ['resynced', region: number, replicas: string[]]
  /** A resync has found all its sources behind, so unflushed writes up to the mark may be lost. */
  | ['lost', upTo: Mark]
  // The rest only at format level 2.
  | ['layers', Tree]
  /** Like `layers`, unless the volume is held. */
  | ['rollback', Tree]
  /** A merge has emptied the region. */
  | ['drop', region: number]
  | HoldCommand;

type Row =
  | ['region', region: number, state: Region]
  | ['run', store: string, run: string]
  | ['lost', upTo: Mark]
  | ['holds', Holds]
  | ['layers', Tree]
  | ['drop', region: number];

/** A volume's metadata. It grows with what was written, not with the size. */
export class VolumeMachine implements Machine<VolumeCommand, null> {
  readonly regions = new Map<number, Region>();
  readonly runs = new Map<string, string>();
  /** The last acknowledged but unflushed write that may have been lost on all replicas. */
  lost: Mark = [0, 0];
  holds = NEVER_HELD;
  tree = FLAT;
  /** The regions that merges under way have emptied. A replica that was away may have old blocks there. */
  readonly dropped = new Set<number>();
  /** Rises with each change of the layers, or of a region's holders. */
  version = 0;
  /** Most regions have the same holders, and share one list. */
  readonly #lists = new Map<string, string[]>();

  apply(command: VolumeCommand): null {
    switch (command[0]) {
      case 'open': {
        const [, region, holders] = command;
        // A rollback may have dropped the layer meanwhile.
        if (!this.tree.layers.some(({ id }) => id === layerOf(region))) break;
        this.#set(region, { holders, behind: [], ...this.regions.get(region), open: true });
        break;
      }
      case 'seal': {
        const [, region] = command;
        this.#update(region, ({ behind }) => ({ open: behind.length > 0 }));
        break;
      }
      case 'include': {
        const [, region, replicas, areBehind] = command;
        this.#update(region, ({ holders, behind, open }) => ({
          holders: [...holders, ...replicas],
          behind: open && areBehind ? [...behind, ...replicas] : behind,
        }));
        break;
      }
      case 'exclude': {
        const [, region, replicas] = command;
        this.#drop(region, replicas);
        break;
      }
      case 'lose': {
        const [, row, replica] = command;
        for (const region of this.regionsIn(row)) this.#drop(region, [replica]);
        break;
      }
      case 'run': {
        const [, store, run, regions] = command;
        this.runs.set(store, run);
        for (const region of regions) {
          this.#update(region, ({ holders, behind, open }) => ({
            behind: holders.filter((key) => open && (behind.includes(key) || key.startsWith(`${store}/`))),
          }));
        }
        break;
      }
      case 'resynced': {
        const [, region, replicas] = command;
        this.#update(region, ({ behind }) => ({ behind: behind.filter((key) => !replicas.includes(key)) }));
        break;
      }
      case 'lost': {
        const [, upTo] = command;
        this.lost = latest(this.lost, upTo);
        break;
      }
      case 'layers':
      case 'rollback': {
        const [kind, tree] = command;
        if (kind === 'layers' || !this.holds.hold) this.#setTree(tree);
        break;
      }
      case 'drop': {
        const [, region] = command;
        if (this.tree.merging.includes(layerOf(region))) this.dropped.add(region);
        this.regions.delete(region);
        this.version += 1;
        break;
      }
      default:
        this.holds = applyToHolds(this.holds, command);
    }
    return null;
  }

  /** The regions of a row that have been written. */
  regionsIn(row: number): number[] {
    return Array.from({ length: ROW_REGIONS }, (_, index) => row * ROW_REGIONS + index).filter((region) =>
      this.regions.has(region),
    );
  }

  /** Whether the replica holds any region in the same row as `region`, and so has the row's file. */
  hasFile(region: number, replica: string): boolean {
    return this.regionsIn(rowOf(region)).some((other) => this.regions.get(other)?.holders.includes(replica));
  }

  rows(): Iterable<Row> {
    return [
      ['lost', this.lost] satisfies Row,
      // The first release cannot read these three kinds of rows.
      ...(this.tree === FLAT ? [] : [['layers', this.tree] satisfies Row]),
      ...(this.holds.session === '' ? [] : [['holds', this.holds] satisfies Row]),
      ...[...this.dropped].map((region): Row => ['drop', region]),
      ...[...this.runs].map(([store, run]): Row => ['run', store, run]),
      ...[...this.regions].map(([region, state]): Row => ['region', region, state]),
    ];
  }

  restore(stored: unknown): void {
    const row = stored as Row;
    if (row[0] === 'lost') {
      const [, upTo] = row;
      this.lost = upTo;
    } else if (row[0] === 'holds') {
      const [, holds] = row;
      this.holds = holds;
    } else if (row[0] === 'layers') {
      const [, tree] = row;
      this.#setTree(tree);
    } else if (row[0] === 'drop') {
      const [, region] = row;
      this.dropped.add(region);
    } else if (row[0] === 'run') {
      const [, store, run] = row;
      this.runs.set(store, run);
    } else {
      const [, region, state] = row;
      this.#set(region, state);
    }
  }

  #setTree(tree: Tree): void {
    const live = new Set(tree.layers.map(({ id }) => id));
    if (this.tree.layers.some(({ id }) => !live.has(id)))
      for (const known of [this.regions, this.dropped])
        for (const region of known.keys()) if (!live.has(layerOf(region))) known.delete(region);
    this.tree = tree;
    this.version += 1;
  }

  #drop(region: number, replicas: string[]): void {
    const without = (keys: string[]): string[] => keys.filter((key) => !replicas.includes(key));
    this.#update(region, ({ holders, behind }) => ({ holders: without(holders), behind: without(behind) }));
  }

  #update(region: number, change: (before: Region) => Partial<Region>): void {
    const before = this.regions.get(region);
    if (before) this.#set(region, { ...before, ...change(before) });
  }

  /** A region's state is replaced, never changed in place, so a checkpoint that is being written may refer to it. */
  #set(region: number, state: Region): void {
    const sorted = [...new Set(state.holders)].sort();
    const holders = this.#lists.get(sorted.join()) ?? sorted;
    this.#lists.set(sorted.join(), holders);
    if (holders !== this.regions.get(region)?.holders) this.version += 1;
    this.regions.set(region, { ...state, holders });
  }
}
