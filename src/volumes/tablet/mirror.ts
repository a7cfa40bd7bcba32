import { LAYER_ROWS, type Reply, type RowRequestTag } from '../../disk/rows/requests.js';
import type { Member } from '../../groups/members.js';
import { poll } from '../../groups/poll.js';
import type { Bridge } from '../../proxyproxy/view.js';
import { Budget } from '../../runtime/budget.js';
import { within } from '../../runtime/clock.js';
import { required } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { allFinished, deferred } from '../../runtime/tasks.js';
import type { TabletContext, TabletLog, TabletRuntime } from '../../tablets/log/tablet-log.js';
import { ShortOfHolders, type RequestWaits } from '../attempts.js';
import {
  chunkSpan,
  Geometry,
  keepsQuorum,
  layerOf,
  type Replica,
  type Row,
  ROW_REGIONS,
  rowOf,
  type RowSide,
} from '../geometry.js';
import { Chains } from '../layers/chains.js';
import { IntervalLock } from './interval-lock.js';
import { describeOffset, placeOf } from './lost-blocks.js';
import type { VolumeCommand, VolumeMachine } from './machine.js';
import { WriteEpochs } from './write-epochs.js';

/** A replica that is being filled may be slower than one that serves. */
const DIRECT_LAG_TIMEOUTS = 3;

export type VolumeLog = TabletLog<VolumeCommand, null, VolumeMachine>;
export type Send<T> = (replica: Replica, stamp: RowRequestTag) => Promise<T & Reply>;

/**
 * Talks to a volume's replicas, and keeps the log true about which of them hold what. No write succeeds until each
 * holder has answered or the log has excluded it, and no exclusion leaves a pile in sync without a quorum of replicas.
 * A store's restart is logged before any of its answers counts, since it may have lost unflushed writes.
 *
 * `startVolume` makes one for each generation of the tablet. Callers take `lock`, `open` a region before they write to
 * it, and then send with `toAll`, `fromOne` or `direct`. All three go through `call`, which stamps each request so that
 * a disk can refuse those that the tablet has given up on.
 */
export class Mirror {
  readonly runtime: TabletRuntime;
  readonly bridge: Bridge;
  readonly machine: VolumeMachine;
  readonly geometry: Geometry;
  readonly epochs: WriteEpochs;
  readonly chains: Chains;
  /** Held for one attempt at a time. Whoever has it finds every earlier write to its blocks answered or given up. */
  readonly lock = new IntervalLock();
  /** Why the operator must look at this volume. */
  alert: string | null = null;
  readonly #actor: RowRequestTag['actor'];
  readonly #floors = new Map<string, number>();
  readonly #restarts = new Map<string, Promise<void>>();
  readonly #rowTurns = new Map<number, Budget>();
  readonly #changes = new Set<Promise<unknown>>();
  /** For each row: the regions that wait for its next turn, to be opened together. */
  readonly #opening = new Map<number, { regions: Set<number>; opened: Promise<void> }>();
  #dagtag = 0;

  constructor(
    { runtime, bridge, record }: TabletContext,
    readonly log: VolumeLog,
  ) {
    this.runtime = runtime;
    this.bridge = bridge;
    this.machine = log.machine;
    this.geometry = new Geometry(bridge, record.groups.slice(1));
    this.epochs = new WriteEpochs(runtime.clock, log.machine, log.generation);
    this.chains = new Chains(log.machine);
    this.#actor = { tablet: record.id, generation: log.generation };
  }

  holdersOf(region: number): string[] {
    return this.machine.regions.get(region)?.holders ?? [];
  }

  /** Whether the writes to both regions go to the same replicas. */
  areAlike(one: number, other: number): boolean {
    const joined = this.epochs.joins.has(one) || this.epochs.joins.has(other);
    const [left, right] = [this.holdersOf(one), this.holdersOf(other)];
    return one === other || (!joined && left.length === right.length && left.every((key) => right.includes(key)));
  }

  /** The holders in the piles that are in sync, those of the own pile first. */
  sourcesOf({ replicas }: Row, region: number): Replica[] {
    const holders = this.holdersOf(region);
    return replicas.filter(({ key, side }) => side.submode === null && holders.includes(key));
  }

  isBehind(region: number, { key }: Replica): boolean {
    return this.machine.regions.get(region)?.behind.includes(key) ?? false;
  }

  byTrust(region: number, sources: Replica[]): Replica[] {
    return sources.toSorted(
      (left, right) => Number(this.isBehind(region, left)) - Number(this.isBehind(region, right)),
    );
  }

  /** A merge, a rollback or the deletion of a snapshot may drop a region at any time. */
  requireRegion(region: number): void {
    if (!this.machine.regions.has(region)) throw new Fault('RACE', 'a layer has been dropped');
  }

  isThere({ node }: Replica): boolean {
    return !this.bridge.availability.skips(node);
  }

  raiseAlert(message: string): Fault {
    if (this.alert !== message) this.runtime.log.error({ volume: this.#actor.tablet }, message);
    this.alert = message;
    return new Fault('CORRUPT', message);
  }

  /** One request to one replica. An answer counts only if the log knows the run that gave it. */
  async call<T>(replica: Replica, row: number, send: Send<T>): Promise<T> {
    const stamp = { actor: this.#actor, row, dagtag: ++this.#dagtag, floor: this.#floors.get(replica.node) ?? 0 };
    let reply: T & Reply;
    try {
      reply = await send(replica, stamp);
    } catch (error) {
      if (isFault(error, 'UNREACHABLE', 'TIMEOUT')) this.#giveUp(replica);
      if (isFault(error, 'MISSING')) await this.#lose(replica, row);
      throw error;
    }
    if (reply.run === this.machine.runs.get(replica.store)) return reply;
    await this.#noteRun(replica.store, reply.run);
    throw new Fault('RACE', `node ${replica.node} has restarted`);
  }

  /** Like `call`, with a timeout of its own, for a replica that no other can stand in for. */
  async direct<T>(replica: Replica, row: number, send: Send<T>): Promise<T> {
    const { availability } = this.bridge;
    try {
      return await within(
        this.runtime.clock,
        DIRECT_LAG_TIMEOUTS * availability.lagTimeoutMs,
        this.call(replica, row, send),
        `node ${replica.node}`,
      );
    } catch (error) {
      if (isFault(error, 'TIMEOUT')) availability.shun(replica.node);
      this.#giveUp(replica);
      throw error;
    }
  }

  /** The first answer, asking in the order given. */
  async fromOne<T>(row: Row, region: number, sources: Replica[], waits: RequestWaits, send: Send<T>): Promise<T> {
    const [first] = sources;
    this.requireRegion(region);
    if (!first)
      throw this.raiseAlert(
        `no replica is left of the 64 MiB at ${describeOffset(placeOf(this.machine.tree, region))}`,
      );
    const broken = new Set<Member>();
    const some = ({ size }: { size: number }): boolean => size > 0;
    const ask = (member: Member): Promise<T> => this.#noting(broken, member as Replica, row.row, send);
    try {
      const answers = await waits.on(first.side.pile, () =>
        poll(first.side.context, { members: sources, atOnce: 1, ask, enough: some, quorum: some }),
      );
      return required([...answers.values()][0], 'answer');
    } catch (error) {
      if (waits.tentative || !sources.every((source) => broken.has(source))) throw error;
      throw this.raiseAlert('every replica fails to read');
    }
  }

  /**
   * Sends to the holders of some regions of a row, and to the replicas that are joining them. It returns once each has
   * answered, or its exclusion is in the log.
   */
  async toAll<T>(row: Row, regions: number[], waits: RequestWaits, send: Send<T>): Promise<Map<Replica, T>> {
    for (const region of regions) this.requireRegion(region);
    const holders = new Map(regions.map((region) => [region, this.holdersOf(region)]));
    const wanted = new Set(
      regions.flatMap((region) => [...this.holdersOf(region), ...(this.epochs.joins.get(region)?.targets ?? [])]),
    );
    const members = row.replicas.filter(({ key }) => wanted.has(key));
    const answers = await this.#gather(row, members, holders, waits, send);
    const reached = (key: string): boolean => [...answers.keys()].some((replica) => replica.key === key);
    // Cancels the joins whose targets missed this. A request that failed as a whole does not get here: its span is in
    // doubt instead, so that writes which wait for a join do not keep cancelling it.
    this.epochs.cancelJoins((key) => wanted.has(key) && !reached(key), regions);
    await allFinished(
      [...holders]
        .filter(([, before]) => !before.every(reached))
        .map(([region, before]) =>
          this.changeRow(row, async () => {
            const now = this.holdersOf(region);
            const dropped = before.filter((key) => !reached(key) && now.includes(key));
            if (dropped.length === 0) return;
            // Another write may have excluded a replica that this one reached.
            const short = row.sides.find((side) => !keepsQuorum(side, now, (key) => !dropped.includes(key)));
            if (short) throw new ShortOfHolders(region, short.side.pile);
            this.epochs.excluded(region, dropped);
            await this.log.submit(['exclude', region, dropped]);
          }),
        ),
    );
    return answers;
  }

  /** A region is durably open before its first write. A new one is held by the replicas that have its row's file. */
  async open(region: number, waits: RequestWaits): Promise<void> {
    if (this.machine.regions.get(region)?.open) return;
    const row = this.geometry.row(rowOf(region));
    const waiting = this.#opening.get(row.row);
    if (waiting) {
      waiting.regions.add(region);
      return waiting.opened;
    }
    const [regions, opened] = [new Set([region]), deferred()];
    const close = (): unknown => this.#opening.get(row.row)?.regions === regions && this.#opening.delete(row.row);
    this.#opening.set(row.row, { regions, opened: opened.promise });
    await this.changeRow(row, () => {
      close();
      return this.#openAll(row, [...regions], waits);
    })
      .finally(close)
      .then(opened.resolve, opened.reject);
    return opened.promise;
  }

  /** For a flushed region above the base: makes up for any covers that a replica's crash has cost. */
  async cover(region: number, keys: string[]): Promise<void> {
    if (layerOf(region) === 0) return;
    const { row, replicas } = this.geometry.row(rowOf(region));
    const send: Send<unknown> = ({ disk }, stamp) => disk.coverRow({ ...stamp, extent: chunkSpan(region).extent });
    const asked = replicas.filter((replica) => keys.includes(replica.key) && this.isThere(replica));
    for (const outcome of await Promise.allSettled(asked.map((replica) => this.direct(replica, row, send))))
      if (outcome.status === 'rejected' && !isFault(outcome.reason)) throw outcome.reason;
  }

  /** Changes of a row's holders go one at a time, and only under the config that they were decided on. */
  async changeRow(row: Row, change: () => Promise<void>): Promise<void> {
    const turns = this.#rowTurns.get(row.row % LAYER_ROWS) ?? new Budget(1);
    this.#rowTurns.set(row.row % LAYER_ROWS, turns);
    const done = turns.spend(1, () =>
      row.view.config === this.bridge.config() ? change() : Promise.reject(new Fault('RACE', 'the config has changed')),
    );
    this.#changes.add(done);
    await done.finally(() => this.#changes.delete(done));
  }

  /** Resolves when the changes of holders that an older config may have decided are in the log. */
  async changesEnded(): Promise<void> {
    await Promise.allSettled(this.#changes);
  }

  async #openAll(row: Row, wanted: number[], waits: RequestWaits): Promise<void> {
    const { machine } = this;
    const regions = wanted.filter((region) => !machine.regions.get(region)?.open);
    const fresh = regions.find((region) => !machine.regions.has(region));
    const emptied = machine.regionsIn(row.row).length === 0;
    const created =
      fresh === undefined
        ? []
        : await this.#gather(row, row.replicas, new Map([[fresh, null]]), waits, ({ disk, key }, stamp) =>
            machine.hasFile(fresh, key)
              ? disk.mapRow({ ...stamp, extent: [0, 0] })
              : disk.createRow({ ...stamp, emptied }),
          );
    const holders = [...created].map(([{ key }]) => key);
    await allFinished(regions.map((region) => this.log.submit(['open', region, holders])));
    for (const region of regions) this.epochs.of(region);
  }

  async #gather<T>(
    row: Row,
    members: Replica[],
    holders: Map<number, string[] | null>,
    waits: RequestWaits,
    send: Send<T>,
  ): Promise<Map<Replica, T>> {
    const broken = new Set<Member>();
    const answers = new Map<Replica, T>();
    const inPile = async (side: RowSide): Promise<void> => {
      const own = members.filter((replica) => replica.side === side.side);
      const short = (kept: (key: string) => boolean): number | undefined =>
        [...holders].find(([, keys]) => !keepsQuorum(side, keys, kept))?.[0];
      try {
        if (short(() => true) !== undefined) throw new Fault('UNREACHABLE', 'too few replicas of a volume are whole');
        const heard = await poll(side.side.context, {
          members: own,
          ask: (member) => this.#noting(broken, member as Replica, row.row, send),
          quorum: (some) =>
            short((key) => own.some((replica) => replica.key === key && some.has(replica))) === undefined,
          // Going on without a full disk would quietly give up the redundancy.
          fatal: ({ code }, { state }) => code === 'NO_SPACE' && state === 'complete',
        });
        for (const [member, answer] of heard) answers.set(member as Replica, answer);
      } catch (error) {
        // A rejoining pile's failure never reaches the client: the controller disconnects the pile.
        if (isFault(error, 'NO_SPACE') && side.side.submode !== null) throw new Fault('UNREACHABLE', error.message);
        const region = short((key) =>
          own.some((replica) => replica.key === key && this.isThere(replica) && !broken.has(replica)),
        );
        throw isFault(error, 'UNREACHABLE') && region !== undefined
          ? new ShortOfHolders(region, side.side.pile)
          : error;
      }
    };
    try {
      await allFinished(row.sides.map((side) => waits.on(side.side.pile, () => inPile(side))));
      return answers;
    } catch (error) {
      const inSync = members.filter(({ side }) => side.submode === null);
      if (!waits.tentative && inSync.every((replica) => broken.has(replica)))
        throw this.raiseAlert(inSync.length > 0 ? 'every replica fails to write' : 'no replica is left of a region');
      throw error;
    } finally {
      for (const replica of members) if (!answers.has(replica)) this.#giveUp(replica);
    }
  }

  #noting<T>(broken: Set<Member>, replica: Replica, row: number, send: Send<T>): Promise<T> {
    return this.call(replica, row, send).catch((error: unknown) => {
      if (isFault(error, 'CORRUPT')) broken.add(replica);
      throw error;
    });
  }

  /** Raises the node's dagtag floor. Once its disk has seen that, it refuses every request that was sent before. */
  #giveUp({ node }: Replica): void {
    this.#floors.set(node, this.#dagtag + 1);
  }

  async #lose({ key }: Replica, row: number): Promise<void> {
    this.epochs.cancelJoins((target) => target === key);
    this.epochs.forgetMissed((missing) => missing === key);
    if (this.machine.hasFile(row * ROW_REGIONS, key)) await this.log.submit(['lose', row, key]);
  }

  #noteRun(store: string, run: string): Promise<void> {
    const ofStore = (key: string): boolean => key.startsWith(`${store}/`);
    const note = async (): Promise<void> => {
      const known = this.machine.runs.has(store);
      const regions = known ? this.epochs.unflushed.filter((region) => this.holdersOf(region).some(ofStore)) : [];
      const distrust = (): void => {
        if (!known) return;
        this.epochs.expose(regions);
        this.epochs.cancelJoins(ofStore);
        this.epochs.forgetMissed(ofStore);
      };
      distrust();
      await this.log.submit(['run', store, run, regions]);
      // Again, because a resync that ran during the logging did not know yet which replica to believe.
      distrust();
    };
    const noting = this.#restarts.get(store) ?? note().finally(() => this.#restarts.delete(store));
    this.#restarts.set(store, noting);
    return noting;
  }
}
