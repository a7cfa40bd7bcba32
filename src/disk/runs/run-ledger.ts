import { Budget } from '../../runtime/budget.js';
import { required } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import type { Folder } from '../../runtime/files.js';
import { Notifier } from '../../runtime/notifier.js';
import { type Runtime, startRoutine } from '../../runtime/runtime.js';
import type { Engine } from '../engine/engine.js';
import type { Replicas } from '../rows/replicas.js';
import { type History, isBehind, type Progress, type RunName, type Sighting } from './history.js';
import { readRunFiles, RunFiles } from './run-files.js';

const WRITES_KEY = 'progress';
const SAVE_MS = 500;
/** A sighting of an earlier run is judged by its progress alone. */
const MAX_RUNS = 256;
/** How many runs that served alone are told to the other nodes. A backup from an earlier one may pass for a fork. */
const MAX_RUNS_ALONE = 16;
/** Ends a run whose progress is not known, so that no sighting can be ahead of it. */
const UNKNOWN = Number.MAX_SAFE_INTEGER;

/** Why a store serves no group. A `diverged` one may have writes that no other has, and cannot be refilled in place. */
export interface Distrust {
  kind: 'rolled-back' | 'damaged' | 'diverged';
  cause: string;
  fork?: Fork;
}

/** The stores of one pile that served together from an older state. Only an operator may give up what they took. */
export interface Fork {
  epoch: string;
  /** Each node, with the incarnation of its store. */
  stores: [node: string, incarnation: string][];
}

/** What a config says about a node's store. */
export interface Registration {
  storeId: string | null;
  incarnation: string | null;
  generation: number;
  epoch: string;
  /** The pile is in sync, and none of the node's disks is being filled. */
  filled: boolean;
}

interface State extends History {
  storeId: string;
  distrust: Distrust | null;
  /** The data epoch of the config that the store last served under. */
  epoch: string | null;
  /** The run in which it last followed a force recovery into a new data epoch. */
  forcedIn: number;
  /** The generation of the last refill. Payloads from before it count as absent. */
  era: number;
  /** While a refill is under way: the era that a force recovery would go back to. */
  eraBefore: number | null;
  sightings: Record<string, Sighting>;
  /** For each node: the last run in which it found this store current. */
  confirmed: Record<string, number>;
  /**
   * For each pile, or other copy that the node names: the last run in which this store served without it, or 0 once
   * that copy has all that it took.
   */
  servedWithout: Record<string, number>;
}

export interface RunLedgerParts {
  /** The data folder's own store id. A refill gives the store another. */
  storeId: string;
  folder: Folder;
  engine: Engine;
  replicas: Replicas;
  /** The id that the store last served under, in case the ledger is lost. */
  servedAs: string | undefined;
}

/** What a stopped node remembers of the other stores. */
export async function readSightings(folder: Folder, storeId: string): Promise<Record<string, Sighting>> {
  return (await readRunFiles<State>(folder, storeId))?.sightings ?? {};
}

/**
 * Says how recent a store is, and remembers how recent the others were.
 *
 * Each start begins a run, which is durable before any other node hears of it, and progress is reported only once it
 * is durable. So no crash leaves a store behind what it was seen to hold, and one that is behind has lost writes.
 *
 * Such a store is distrusted: it takes a new incarnation, and offers that as its store id. A config that registers the
 * id refills the store in place. A force recovery instead pardons the incarnation, and the data counts as it is.
 */
export class RunLedger {
  /** The store's id or its trust has changed. */
  readonly changes = new Notifier();
  readonly #saves = new Budget(1);
  #lastWrite: number;
  #durableWrites: number;
  readonly #earlier: Pick<RunName, 'alone'>;
  #unsaved = false;
  #failed = false;
  /** Nobody hears of a new incarnation before it is durable, or a config could register one that a crash then loses. */
  #pending: Pick<State, 'distrust' | 'incarnation'> | null = null;

  private constructor(
    private readonly runtime: Runtime,
    private readonly parts: RunLedgerParts,
    private readonly files: RunFiles<State>,
    private readonly state: State,
    writes: number,
  ) {
    this.#lastWrite = this.#durableWrites = writes;
    const alone = state.runs.flatMap((run) => (run.alone ? run.id : [])).slice(-MAX_RUNS_ALONE);
    this.#earlier = alone.length > 0 ? { alone } : {};
  }

  static async open(runtime: Runtime, parts: RunLedgerParts): Promise<RunLedger> {
    const { engine, replicas } = parts;
    const [files, saved] = await RunFiles.open<State>(parts.folder, parts.storeId);
    const state = saved ?? newState(parts.servedAs ?? parts.storeId);
    const writes = engine.get(WRITES_KEY)?.value as number | undefined;
    const last = state.runs.at(-1);
    const [savedWrites = 0, savedSyncs = 0] = last?.reached ?? [];
    // A mended index may have dropped either count, and a lost row its syncs. Both are made good without this ledger.
    const reached: Progress =
      engine.incomplete === null
        ? [writes ?? 0, replicas.stamp]
        : [writes ?? savedWrites, Math.max(replicas.stamp, savedSyncs)];
    if (replicas.lostRows) reached[1] = UNKNOWN;
    const ledger = new RunLedger(runtime, parts, files, state, reached[0]);

    const damage = engine.loss ?? (!saved && writes !== undefined ? 'its list of runs is unreadable' : null);
    const cutShort = last !== undefined && isBehind(reached, last.reached);
    if (last) last.reached = reached;
    state.runs = [...state.runs, { id: runtime.random.id(), reached: ledger.progress }].slice(-MAX_RUNS);
    state.count += 1;
    if (damage !== null) await ledger.condemn({ kind: 'damaged', cause: damage });
    if (cutShort)
      await ledger.condemn({ kind: 'rolled-back', cause: 'its files lack writes that it had made durable' });
    await ledger.#saveTwice();
    startRoutine(runtime, { name: 'saving the runs', everyMs: SAVE_MS, round: () => ledger.#keepUp() });
    return ledger;
  }

  /** The id under which the store is, or was, registered. */
  get storeId(): string {
    return this.state.storeId;
  }

  get distrust(): Distrust | null {
    return this.state.distrust;
  }

  /** The store has stopped serving, and is about to be distrusted. */
  get condemning(): boolean {
    return this.#pending !== null;
  }

  get run(): RunName {
    const { incarnation, count, runs } = this.state;
    return { incarnation, id: required(runs.at(-1), 'run').id, number: count, ...this.#earlier };
  }

  get progress(): Progress {
    return [this.#durableWrites, this.parts.replicas.stamp];
  }

  get history(): History {
    const { incarnation, count, runs } = this.state;
    return { incarnation, count, runs: [...runs.slice(0, -1), { id: this.run.id, reached: this.progress }] };
  }

  get sightings(): Readonly<Record<string, Sighting>> {
    return this.state.sightings;
  }

  get era(): number {
    return this.state.era;
  }

  get refilling(): boolean {
    return this.state.eraBefore !== null;
  }

  /** Whether a config counts on this store as it is now. */
  isRegistered({ storeId, incarnation }: Pick<Registration, 'storeId' | 'incarnation'>): boolean {
    return (
      !this.distrust && !this.condemning && storeId === this.state.storeId && incarnation === this.state.incarnation
    );
  }

  /** Counts the changes that a request has just made, and resolves when they are durable. */
  async countWrite(): Promise<void> {
    const { engine } = this.parts;
    const write = ++this.#lastWrite;
    engine.set(WRITES_KEY, write);
    await engine.durable();
    this.#durableWrites = Math.max(this.#durableWrites, write);
  }

  /** Records a sighting of another node's run, which must have been found current. */
  see(node: string, run: RunName, epoch: string, progress: Progress, heard: number): void {
    const known = this.sightingOf(node);
    if (known?.id !== run.id || known.incarnation !== run.incarnation || known.epoch !== epoch) {
      this.state.sightings[node] = { ...run, epoch, progress, heard };
      this.#unsaved = true;
      return;
    }
    known.heard = Math.max(known.heard, heard);
    if (!isBehind(known.progress, progress)) return;
    known.progress = progress;
    this.#unsaved = true;
  }

  sightingOf(node: string): Sighting | null {
    return ownField(this.state.sightings, node) ?? null;
  }

  /** Forgets the nodes that have left the cluster. */
  retain(nodes: string[]): void {
    const { state } = this;
    const kept = <T>(all: Record<string, T>): Record<string, T> =>
      Object.fromEntries(Object.entries(all).filter(([node]) => nodes.includes(node)));
    state.sightings = kept(state.sightings);
    state.confirmed = kept(state.confirmed);
  }

  /** A node's registered store has found this one current. */
  confirmedBy(node: string): void {
    const { confirmed, count } = this.state;
    this.#unsaved ||= confirmed[node] !== count;
    confirmed[node] = count;
  }

  /** Whether a node has found the present run current. */
  isConfirmedBy(node: string): boolean {
    return ownField(this.state.confirmed, node) === this.state.count;
  }

  /** Durable before the store serves while these piles are out of sync. */
  async serveWithout(piles: string[]): Promise<void> {
    const { servedWithout, count, runs } = this.state;
    if (piles.every((pile) => servedWithout[pile] === count)) return;
    for (const pile of piles) servedWithout[pile] = count;
    required(runs.at(-1), 'run').alone = true;
    await this.#saveTwice();
  }

  /** Whether the store may have taken writes that a pile lacks. */
  hasServedWithout(pile: string): boolean {
    return Boolean(ownField(this.state.servedWithout, pile));
  }

  /** The store has served without a new pile whenever it has served without `others`. */
  async addPile(pile: string, others: string): Promise<void> {
    this.state.servedWithout[pile] = ownField(this.state.servedWithout, others) ?? 0;
    await this.#saveTwice();
  }

  /** The pile is known to have been filled from this store's own history. */
  rejoined(pile: string): void {
    this.state.servedWithout[pile] = 0;
    this.#unsaved = true;
  }

  /**
   * What the store has done since the last run that it shares with a node's sighting: whether it has come into the
   * present data epoch, which piles it has served without, and which nodes have passed it.
   */
  since(node: string, seen: Sighting): { forced: boolean; servedWithout: string[]; confirmers: string[] } {
    const { state } = this;
    const index = state.runs.findLastIndex(({ id }) => id === seen.id || seen.alone?.includes(id));
    const listed = index < 0 ? 0 : state.count - (state.runs.length - 1 - index);
    const confirmed = state.runs[index]?.id === seen.id ? 0 : (ownField(state.confirmed, node) ?? 0);
    const shared = Math.min(Math.max(listed, confirmed), state.count - 1);
    const later = (runs: Record<string, number>): string[] =>
      Object.entries(runs).flatMap(([name, run]) => (run > shared ? name : []));
    return {
      forced: state.forcedIn > shared,
      servedWithout: later(state.servedWithout),
      confirmers: later(state.confirmed),
    };
  }

  /** Distrusts the store, which stops serving at once. */
  async condemn(distrust: Distrust): Promise<void> {
    if (this.distrust || this.condemning) return;
    this.#pending = { distrust, incarnation: this.runtime.random.id() };
    this.changes.notify();
    await this.#saveTwice();
    Object.assign(this.state, this.#pending);
    this.#pending = null;
    this.runtime.log.error(distrust, 'the store is not trusted, and serves nothing; run "pilebridge status"');
    this.changes.notify();
  }

  /** Takes in a config that the disk has durably adopted. Returns whether that changed what the store may serve. */
  async follow({ storeId, incarnation, generation, epoch, filled }: Registration): Promise<boolean> {
    const { state } = this;
    const before = JSON.stringify(this.#standing());
    if (state.distrust && incarnation === state.incarnation) {
      state.distrust = null;
      // A store that is to serve at once has been forced before its refill began.
      if (storeId !== state.storeId && !filled)
        Object.assign(state, { epoch, era: generation, eraBefore: state.eraBefore ?? state.era });
      state.storeId = storeId ?? state.storeId;
    }
    if (storeId === state.storeId && incarnation !== state.incarnation)
      await this.condemn({ kind: 'diverged', cause: 'it is from before the last force recovery' });
    if (this.isRegistered({ storeId, incarnation })) {
      // A force recovery in mid-refill needs the old payloads.
      if (state.eraBefore !== null && epoch !== state.epoch) state.era = state.eraBefore;
      if (filled || epoch !== state.epoch) state.eraBefore = null;
      if (state.epoch !== null && epoch !== state.epoch) state.forcedIn = state.count;
      state.epoch = epoch;
    }
    if (JSON.stringify(this.#standing()) === before) return false;
    await this.#saveTwice();
    this.changes.notify();
    return true;
  }

  #standing(): unknown[] {
    const { storeId, incarnation, distrust, epoch, era, eraBefore } = this.state;
    return [storeId, incarnation, distrust, epoch, era, eraBefore];
  }

  async #keepUp(): Promise<void> {
    const { engine } = this.parts;
    if (engine.loss !== null) {
      await this.condemn({ kind: 'damaged', cause: engine.loss });
      if (this.distrust) await engine.acceptLoss();
    }
    const saved = required(this.state.runs.at(-1), 'run').reached;
    if (this.#unsaved || isBehind(saved, this.progress)) await this.#save();
  }

  /** Writes both run files, so that damage to one undoes nothing that others rely on. */
  async #saveTwice(): Promise<void> {
    await this.#save();
    await this.#save();
  }

  #save(): Promise<void> {
    return this.#saves.spend(1, async () => {
      this.#unsaved = false;
      required(this.state.runs.at(-1), 'run').reached = this.progress;
      try {
        if (!this.#failed)
          await this.files.save({ ...this.state, ...this.#pending }, (write) =>
            this.parts.engine.space.withRoom(write),
          );
      } catch (error) {
        // After a failed sync only a restart finds out what the drive holds.
        this.#failed = true;
        this.runtime.crash(error);
      }
      if (this.#failed) throw new Fault('UNREACHABLE', 'the disk has failed');
    });
  }
}

/** A node or a pile may be called `constructor`. */
function ownField<T>(record: Record<string, T>, name: string): T | undefined {
  return Object.hasOwn(record, name) ? record[name] : undefined;
}

function newState(storeId: string): State {
  return {
    storeId,
    incarnation: storeId,
    count: 0,
    runs: [],
    distrust: null,
    epoch: null,
    forcedIn: 0,
    era: 0,
    eraBefore: null,
    sightings: {},
    confirmed: {},
    servedWithout: {},
  };
}
