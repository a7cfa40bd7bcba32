import { type ClusterConfig, disksOf, type GroupDisk, nodesOf, schemeOf, sidesOf } from '../distconf/config.js';
import { problemOfNode } from '../distconf/stores.js';
import { isInSync, leaderOf, stateOf } from '../piles/states.js';
import { CatchUp, DiskFill } from '../proxyproxy/disk-copies.js';
import { Deadline } from '../runtime/clock.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import { listed } from '../runtime/text.js';
import { hostsOf } from '../tablets/placement.js';
import type { ControllerContext } from './context.js';
import type { JobInfo } from './job-report.js';
import type { Job, Jobs } from './jobs.js';
import { type LayoutFacts, nextLayout } from './next-layout.js';
import type { Decision } from './next-step.js';
import { withVolumes } from './volume-passes.js';

const REVIEW_MS = 250;
/** Each commit briefly holds up every request, so the disks that a running job has finished are committed together. */
const COMMIT_EVERY_MS = 5000;
/** Marks travel in heartbeats, so one that was cleared is still heard of for a moment. */
const CATCH_UP_REST_MS = 1000;
/** A node that was full gets no groups for this long. Otherwise losing them would make it seem to have room again. */
const FULL_REST_MS = 600_000;

/**
 * The kinds of fill, each with its own job. `blank` copies no data and restores a quorum of disks, so it must not wait
 * behind the others.
 */
type FillKind = 'blank' | 'filling' | 'volumes' | 'move';

interface Wanted {
  group: number;
  disk: GroupDisk;
  fillKind: FillKind;
}

const isFor = (stream: DiskFill, group: number, { node, fill }: GroupDisk): boolean =>
  stream.groupId === group &&
  stream.disk.node === node &&
  stream.disk.fill?.id === fill?.id &&
  stream.disk.fill?.stage === fill?.stage;

/** Keeps the controller's own pile whole while that is in sync: catch-up, repair, and moves between nodes. */
export class Repairs {
  readonly #fills = new Map<FillKind, Job<DiskFill>>();
  readonly #catchUps = new Map<string, { running: Job<CatchUp>; rest: Deadline | null }>();
  readonly #awaySinceMs = new Map<string, number>();
  readonly #missedSinceMs = new Map<string, number>();
  readonly #fullUntil = new Map<string, Deadline>();
  #nextCommit: Deadline;
  /** The config and the count of nodes with space when the layout last needed no change. */
  #settled = '';

  constructor(
    private readonly runtime: Runtime,
    private readonly context: ControllerContext,
    private readonly jobs: Jobs,
    private readonly commit: (config: ClusterConfig, decision: Decision) => Promise<void>,
  ) {
    const on = [context.bridge.changes, jobs.ends];
    this.#nextCommit = new Deadline(runtime.clock, 0);
    // Two routines, because copies go on while etcd is down.
    startRoutine(runtime, { name: 'running repairs', everyMs: REVIEW_MS, on, round: () => this.#run() });
    startRoutine(runtime, { name: 'changing the layout', everyMs: REVIEW_MS, on, round: () => this.#edit() });
  }

  #config(): ClusterConfig | null {
    const { bridge } = this.context;
    return isInSync(stateOf(bridge.config().piles, bridge.pile)) ? bridge.config() : null;
  }

  #run(): void {
    const config = this.#config();
    this.#observe();
    const wanted = (config && config.copy.state !== 'aborted' ? this.#incomplete(config) : []).filter(
      (one) => !this.#awaitsReturn(one),
    );
    const blank = this.#fills.get('blank');
    for (const fillKind of ['blank', 'filling', 'volumes', 'move'] as const) {
      const due = wanted.filter((one) => one.fillKind === fillKind);
      const running = this.#fills.get(fillKind);
      const covered = due.every(({ group, disk }) => running?.job.streams.some((stream) => isFor(stream, group, disk)));
      // More disks are about to come, and each would start the job anew.
      const early = fillKind === 'filling' && blank && !blank.done && blank.job.progress.stall === null;
      if (due.length > 0 && (covered || early)) continue;
      running?.stop();
      this.#fills.delete(fillKind);
      if (due.length === 0) continue;
      const nodes = listed([...new Set(due.map(({ disk }) => disk.node))].sort());
      const streams = due.map(({ group, disk }) => {
        const fill = new DiskFill(this.context.bridge, group, disk, fillKind === 'move');
        return fillKind === 'move' || fillKind === 'volumes' ? this.#withVolumes(fill) : fill;
      });
      this.#fills.set(
        fillKind,
        this.jobs.start(
          this.#info(
            fillKind === 'move' ? fillKind : 'repair',
            fillKind === 'blank' ? `flags of ${nodes}` : fillKind === 'volumes' ? `volumes of ${nodes}` : nodes,
          ),
          streams,
        ),
      );
    }
    this.#catchUp(config);
  }

  /** A disk that its group of two goes on without has nothing to be copied to it until its node is back. */
  #awaitsReturn({ disk: { node }, fillKind }: Wanted): boolean {
    const { bridge } = this.context;
    const away = this.#awaySinceMs.has(node) || this.#missedSinceMs.has(node);
    return away && fillKind === 'blank' && schemeOf(bridge.config(), bridge.pile).needsAll === true;
  }

  /** The static group first, and then those with the fewest sound disks. */
  #incomplete(config: ClusterConfig): Wanted[] {
    const sides = sidesOf(config, this.context.bridge.pile);
    const urgency = (group: number): number =>
      group === 0
        ? -1
        : (sides[group]?.disks ?? []).filter(({ node, fill }) => !fill && !this.#awaySinceMs.has(node)).length;
    return sides
      .flatMap(({ disks }, group) =>
        disks.flatMap((disk): Wanted[] =>
          disk.successor
            ? [{ group, disk: disk.successor, fillKind: 'move' }]
            : disk.fill
              ? [{ group, disk, fillKind: disk.fill.stage }]
              : [],
        ),
      )
      .sort((left, right) => urgency(left.group) - urgency(right.group));
  }

  #catchUp(config: ClusterConfig | null): void {
    const { bridge, peer } = this.context;
    const marked = (config?.nodes ?? []).flatMap(({ name }) => peer(name).beat?.lagging ?? []);
    const back = (node: string): boolean => config !== null && !bridge.availability.skips(node);
    for (const [node, catchUp] of this.#catchUps) {
      if (catchUp.running.done) catchUp.rest ??= new Deadline(this.runtime.clock, CATCH_UP_REST_MS);
      if (back(node) && !catchUp.rest?.passed()) continue;
      catchUp.running.stop();
      this.#catchUps.delete(node);
    }
    for (const node of new Set(marked.filter((name) => back(name) && !this.#catchUps.has(name)))) {
      const streams = (config ? sidesOf(config, bridge.pile) : []).flatMap((side, group) =>
        disksOf(side)
          .filter((disk) => disk.node === node)
          .map((disk) =>
            disk.fill ? new CatchUp(bridge, group, disk) : this.#withVolumes(new CatchUp(bridge, group, disk)),
          ),
      );
      if (streams.length > 0)
        this.#catchUps.set(node, { running: this.jobs.start(this.#info('catch-up', node), streams), rest: null });
    }
  }

  #withVolumes<S extends DiskFill | CatchUp>(stream: S): S {
    return withVolumes(
      stream,
      this.jobs.volumes.copy(stream.groupId, () => stream.targetNodes()),
    );
  }

  #observe(): void {
    const { bridge, peer } = this.context;
    const { clock } = this.runtime;
    const missed = this.#missedByTablets();
    for (const node of this.#missedSinceMs.keys()) if (!missed.includes(node)) this.#missedSinceMs.delete(node);
    for (const node of nodesOf(bridge.config(), bridge.pile)) {
      const { beat, silentMs } = peer(node.name);
      const there =
        !problemOfNode(node, beat ?? undefined) && (node.storeId === null || !bridge.availability.skips(node.name));
      if (there) this.#awaySinceMs.delete(node.name);
      else if (!this.#awaySinceMs.has(node.name))
        this.#awaySinceMs.set(node.name, clock.monotonicMs() - (beat ? 1 : Math.max(1, silentMs)));
      if (beat?.full) this.#fullUntil.set(node.name, new Deadline(clock, FULL_REST_MS));
      if (missed.includes(node.name) && !this.#missedSinceMs.has(node.name))
        this.#missedSinceMs.set(node.name, clock.monotonicMs() - 1);
    }
  }

  /** A tablet cannot go around a disk of `mirror-2` by itself, so it matters whom the tablets' nodes do not hear. */
  #missedByTablets(): string[] {
    const { bridge, peer } = this.context;
    const config = bridge.config();
    if (!schemeOf(config, bridge.pile).needsAll) return [];
    return hostsOf(config, leaderOf(config.piles), () => true).flatMap((host) => {
      const { unreachable = [], shunned = [] } = peer(host).beat ?? {};
      return [...unreachable, ...shunned];
    });
  }

  async #edit(): Promise<void> {
    const { context, runtime } = this;
    const config = this.#config();
    if (!config) return;
    this.#observe();
    const { pile } = context.bridge;
    const nowMs = runtime.clock.monotonicMs();
    const fills = [...this.#fills.values()].filter(({ done }) => done || this.#nextCommit.passed());
    const facts: LayoutFacts = {
      peer: context.peer,
      awayMs: (node) => nowMs - (this.#awaySinceMs.get(node) ?? nowMs),
      missedMs: (node) => nowMs - (this.#missedSinceMs.get(node) ?? nowMs),
      hasSpace: (node) => this.#fullUntil.get(node)?.passed() ?? true,
      filled: (group, disk) =>
        fills.flatMap(({ job }) => [...job.finished]).find(([stream]) => isFor(stream, group, disk))?.[1].named ?? null,
    };
    // A healthy pile is the usual case, and planning for it four times a second would be the node's main work.
    const quiet =
      this.#awaySinceMs.size + this.#missedSinceMs.size === 0 &&
      this.#fills.size === 0 &&
      this.#incomplete(config).length === 0;
    const situation = quiet
      ? `${config.id} ${nodesOf(config, pile).filter(({ name }) => facts.hasSpace(name)).length}`
      : '';
    if (quiet && situation === this.#settled) return;
    const changes = nextLayout(structuredClone(config), pile, facts, context.settings);
    this.#settled = changes.length === 0 ? situation : '';
    if (changes.length === 0) return;
    const amend = (draft: ClusterConfig): void => void nextLayout(draft, pile, facts, context.settings);
    await this.commit(config, {
      operation: { kind: 'maintain' },
      reason: `in pile ${pile}, ${changes.join('; ')}`,
      amend,
    });
    this.#nextCommit = new Deadline(runtime.clock, COMMIT_EVERY_MS);
  }

  #info(kind: JobInfo['kind'], subject: string): JobInfo {
    return { kind, pile: this.context.bridge.pile, subject };
  }
}
