import type { Machine } from '../../tablets/tablet.js';
import { ROW_REGIONS, rowOf } from '../geometry.js';
import { latest, type Mark } from '../mark.js';

/** A region that has been written. Any other reads as zeros. */
export interface Region {
  /** The replicas that have all that was flushed to it. It is dirty for every other. */
  holders: string[];
  /** Writes may be under way or unflushed, so after a crash the holders may differ. */
  open: boolean;
  /** The holders that restarted with unflushed writes, or were copied to in doubt. They are inconsistent until the region is resynced. */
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
  /** A resync has found all its sources behind. */
  | ['lost', upTo: Mark];

type Row = ['region', region: number, state: Region] | ['run', store: string, run: string] | ['lost', upTo: Mark];

/** A volume's metadata. It grows with what was written, not with the size. */
export class VolumeMachine implements Machine<VolumeCommand, null> {
  readonly regions = new Map<number, Region>();
  readonly runs = new Map<string, string>();
  /** The last acknowledged but unflushed write that may have been lost on all replicas. */
  lost: Mark = [0, 0];
  /** Rises with each change of holders. */
  version = 0;
  /** Most regions have the same holders, and share one list. */
  readonly #lists = new Map<string, string[]>();

  apply(command: VolumeCommand): null {
    switch (command[0]) {
      case 'open':
        this.#set(command[1], { holders: command[2], behind: [], ...this.regions.get(command[1]), open: true });
        break;
      case 'seal':
        this.#update(command[1], ({ behind }) => ({ open: behind.length > 0 }));
        break;
      case 'include':
        this.#update(command[1], ({ holders, behind, open }) => ({
          holders: [...holders, ...command[2]],
          behind: open && command[3] ? [...behind, ...command[2]] : behind,
        }));
        break;
      case 'exclude':
        this.#drop(command[1], command[2]);
        break;
      case 'lose':
        for (const region of this.regionsIn(command[1])) this.#drop(region, [command[2]]);
        break;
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
      case 'resynced':
        this.#update(command[1], ({ behind }) => ({ behind: behind.filter((key) => !command[2].includes(key)) }));
        break;
      case 'lost':
        this.lost = latest(this.lost, command[1]);
    }
    return null;
  }

  /** Those that have been written. */
  regionsIn(row: number): number[] {
    return Array.from({ length: ROW_REGIONS }, (_, index) => row * ROW_REGIONS + index).filter((region) =>
      this.regions.has(region),
    );
  }

  /** Whether the replica holds any region of this one's row, and so has its file. */
  hasFile(region: number, replica: string): boolean {
    return this.regionsIn(rowOf(region)).some((other) => this.regions.get(other)?.holders.includes(replica));
  }

  rows(): Iterable<Row> {
    return [
      ['lost', this.lost] satisfies Row,
      ...[...this.runs].map(([store, run]): Row => ['run', store, run]),
      ...[...this.regions].map(([region, state]): Row => ['region', region, state]),
    ];
  }

  restore(stored: unknown): void {
    const row = stored as Row;
    if (row[0] === 'lost') this.lost = row[1];
    else if (row[0] === 'run') this.runs.set(row[1], row[2]);
    else this.#set(row[1], row[2]);
  }

  blobs(): never[] {
    return [];
  }

  #drop(region: number, replicas: string[]): void {
    const without = (keys: string[]): string[] => keys.filter((key) => !replicas.includes(key));
    this.#update(region, ({ holders, behind }) => ({ holders: without(holders), behind: without(behind) }));
  }

  #update(region: number, change: (before: Region) => Partial<Region>): void {
    const before = this.regions.get(region);
    if (before) this.#set(region, { ...before, ...change(before) });
  }

  /** A state is replaced, never changed, so a checkpoint may keep it. */
  #set(region: number, state: Region): void {
    const sorted = [...new Set(state.holders)].sort();
    const holders = this.#lists.get(sorted.join()) ?? sorted;
    this.#lists.set(sorted.join(), holders);
    if (holders !== this.regions.get(region)?.holders) this.version += 1;
    this.regions.set(region, { ...state, holders });
  }
}
