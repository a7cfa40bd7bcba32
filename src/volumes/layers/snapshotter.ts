import type { Cancel } from '../../runtime/clock.js';
import { Fault } from '../../runtime/fault.js';
import { allFinished, type Deferred, deferred, mapLimited, sum } from '../../runtime/tasks.js';
import type { CallContext } from '../../tablets/tablet.js';
import type { RequestWaits } from '../attempts.js';
import type { Resync } from '../consistency/resync.js';
import { byRow, chunkSpan, layerOf } from '../geometry.js';
import { isAfter, type Mark } from '../mark.js';
import type { Mirror } from '../tablet/mirror.js';
import type { Sessions } from '../tablet/sessions.js';
import type { VolumeWriter } from '../tablet/writer.js';
import type { FileSurvey } from './file-survey.js';
import { isDue, isOverdue, surplusOf } from './schedule.js';
import {
  changed,
  concluded,
  frozen,
  isFull,
  layerOfSnapshot,
  mergeable,
  ownerOf,
  parentOf,
  rolledBack,
  type ScheduleRule,
  type Snapshot,
  snapshotsOf,
  type Tree,
} from './tree.js';
import type { TreeEditor } from './tree-editor.js';

/** The longest that a snapshot of several volumes holds their replies. It is then given up. */
const PAUSE_MS = 2000;
const ROWS_AT_ONCE = 16;
/** The controller learns of a schedule's turn this early, since it asks the hosts only now and then. */
const NOTICE_MS = 2500;

export interface LayerListing {
  /** Oldest first. A snapshot's bytes are those written between the one before it and itself. */
  snapshots: (Snapshot & { usedBytes: number | null })[];
  /** The ids of those that wait for the catalog's decision. */
  pending: string[];
  /** Of all layers. */
  usedBytes: number | null;
  schedule: ScheduleRule | null;
  /** Whether the schedule's turn has come, and whether it has too many snapshots. */
  due: boolean;
  surplus: boolean;
  /** About what the merges have left to move. Null if there are none. */
  mergeBytes: number | null;
}

/** Why a volume takes no snapshot: it has one of that name, or too many, or the schedule's turn has been taken. */
export type FreezeRefusal = { rival: string; pending: boolean } | 'full' | 'not-due';

export type RollbackOutcome = 'done' | 'unchanged' | 'deleted' | { holder: string };

export interface SnapshotApi {
  /** Flushes ahead of `freeze`. It throws NO_SPACE on a full disk, where a snapshot would fail every overwrite. */
  prepare(request: object, context: CallContext): Promise<unknown>;
  /** With `measured`, the disks are asked first. */
  layers(request: { measured: boolean }, context: CallContext): Promise<LayerListing>;
  /** Starts a new layer under a pending snapshot. With `pause`, replies to clients wait until `secure`. */
  freeze(request: { snapshot: Snapshot; pause: boolean }, context: CallContext): Promise<FreezeRefusal | null>;
  /** True once the frozen layers are durable and alike everywhere. False if the snapshot must be aborted. */
  secure(request: { id: string }, context: CallContext): Promise<boolean>;
  /** Commits or aborts a pending snapshot. */
  conclude(request: { id: string; commit: boolean }, context: CallContext): Promise<void>;
  deleteSnapshot(request: { id: string }, context: CallContext): Promise<void>;
  deleteSurplus(request: { spared: string[] }, context: CallContext): Promise<void>;
  rollBack(request: { id: string; forReal: boolean }, context: CallContext): Promise<RollbackOutcome>;
  setSchedule(request: { rule: ScheduleRule | null }, context: CallContext): Promise<void>;
}

export interface SnapshotterParts {
  mirror: Mirror;
  resync: Resync;
  writer: VolumeWriter;
  sessions: Sessions;
  editor: TreeEditor;
  survey: FileSurvey;
  flush: (call: CallContext) => Promise<unknown>;
  withRetries: <T>(call: CallContext, attempt: (waits: RequestWaits) => Promise<T>) => Promise<T>;
}

/** A snapshot that this generation has frozen. */
interface Taking {
  /** The volume's last loss of unflushed writes before that. */
  lost: Mark;
  pause: (Deferred<void> & { cancel: Cancel }) | null;
}

/**
 * A volume's side of its snapshots. A snapshot is shown only once its layers are flushed and alike on all holders, so
 * no later resync has a choice to make, and it never changes.
 *
 * `freeze` logs the new top, and copies and flushes nothing: writes under way end in the old layer, and all later ones
 * go to the new. `secure` then waits for those under way, and flushes. It fails if the tablet has restarted or the
 * pause has run out since. Whoever takes the snapshot has the catalog decide, and passes that on with `conclude`.
 *
 * A write that a snapshot lacks is answered only after the pause. So if several volumes pause until all have frozen,
 * none of their snapshots has a write that waited for one which another lacks.
 */
export class Snapshotter {
  readonly #taking = new Map<string, Taking>();
  readonly #pauses = new Set<Promise<void>>();

  constructor(private readonly parts: SnapshotterParts) {}

  /** What a client's reply must wait for, if anything. */
  get paused(): Promise<unknown> | null {
    return this.#pauses.size > 0 ? Promise.all(this.#pauses) : null;
  }

  /** Whether the controller has something to do here, now or in a moment. */
  get hasChores(): boolean {
    const { machine, runtime } = this.parts.mirror;
    const { tree } = machine;
    const nowMs = runtime.clock.wallMs();
    return (
      mergeable(tree).length + surplusOf(tree).length > 0 ||
      snapshotsOf(tree).some(({ pending }) => pending) ||
      [nowMs, nowMs + NOTICE_MS].some((atMs) => isDue(tree, atMs))
    );
  }

  report(): { usedBytes: number | null; snapshots: { name: string; usedBytes: number | null }[]; overdue: boolean } {
    const { machine, runtime } = this.parts.mirror;
    const { usedBytes, snapshots } = this.#listing();
    return {
      usedBytes,
      snapshots: snapshots.map((snapshot) => ({ name: snapshot.name, usedBytes: snapshot.usedBytes })),
      overdue: isOverdue(machine.tree, runtime.clock.wallMs()),
    };
  }

  readonly api: SnapshotApi = {
    prepare: (_, call) => {
      const { mirror, flush } = this.parts;
      return allFinished<unknown>([mirror.log.requireRoom(['layers', mirror.machine.tree]), flush(call)]);
    },
    layers: async ({ measured }) => {
      await Promise.all([this.parts.mirror.log.confirm(), measured && this.parts.survey.refresh()]);
      return this.#listing();
    },
    freeze: (request, call) => this.#freeze(request.snapshot, request.pause, call),
    secure: ({ id }, call) => this.#secure(id, call),
    conclude: async ({ id, commit }) => {
      this.#forget(id);
      await this.parts.editor.edit((tree) =>
        layerOfSnapshot(tree, id)?.snapshot?.pending ? concluded(tree, id, commit) : null,
      );
    },
    deleteSnapshot: ({ id }) =>
      this.parts.editor.edit((tree) => (layerOfSnapshot(tree, id) ? concluded(tree, id, false) : null)),
    deleteSurplus: ({ spared }) =>
      this.parts.editor.edit((tree) => {
        const ids = surplusOf(tree).flatMap(({ id }) => (spared.includes(id) ? [] : id));
        return ids.length > 0 ? ids.reduce((left, id) => concluded(left, id, false), tree) : null;
      }),
    rollBack: ({ id, forReal }, call) => this.#rollBack(id, forReal, call),
    setSchedule: ({ rule }, call) => {
      const schedule = rule && { ...rule, sinceMs: this.parts.mirror.runtime.clock.wallMs() };
      return this.parts.editor.edit((tree) => changed(tree, { schedule }), call);
    },
  };

  async #freeze(snapshot: Snapshot, pause: boolean, call: CallContext): Promise<FreezeRefusal | null> {
    const { editor, mirror } = this.parts;
    const { id, name, scheduled } = snapshot;
    // A schedule goes by one clock, which is its tablet's.
    const createdMs = scheduled ? mirror.runtime.clock.wallMs() : snapshot.createdMs;
    let refusal = null as FreezeRefusal | null;
    await editor
      .edit((tree) => {
        if (layerOfSnapshot(tree, id)) return null;
        const rival = snapshotsOf(tree).find((one) => one.name === name || (scheduled && one.scheduled && one.pending));
        if (rival) refusal = { rival: rival.id, pending: rival.pending };
        else if (scheduled && !isDue(tree, createdMs)) refusal = 'not-due';
        else if (isFull(tree)) refusal = 'full';
        if (refusal) return null;
        this.#taking.set(id, { lost: mirror.machine.lost, pause: pause ? this.#pause(id) : null });
        return frozen(tree, { ...snapshot, createdMs });
      }, call)
      .catch((error: unknown) => {
        this.#forget(id);
        throw error;
      });
    return refusal;
  }

  #pause(id: string): Taking['pause'] {
    const pause = { ...deferred(), cancel: this.parts.mirror.runtime.clock.after(PAUSE_MS, () => this.#forget(id)) };
    this.#pauses.add(pause.promise);
    return pause;
  }

  #resume(taking: Taking | undefined): void {
    if (!taking?.pause) return;
    this.#pauses.delete(taking.pause.promise);
    taking.pause.cancel();
    taking.pause.resolve();
  }

  #forget(id: string): void {
    this.#resume(this.#taking.get(id));
    this.#taking.delete(id);
  }

  async #secure(id: string, call: CallContext): Promise<boolean> {
    const { mirror, resync, sessions, writer, withRetries } = this.parts;
    const { epochs, log, machine } = mirror;
    const taking = this.#taking.get(id);
    this.#resume(taking);
    // A newer generation would have answered clients during the pause.
    await log.confirm();
    if (!taking) return false;
    await sessions.changesEnded();
    const frozenRegions = [...epochs.open.keys()].filter((region) => layerOf(region) !== machine.tree.top);
    await mapLimited(byRow(frozenRegions), ROWS_AT_ONCE, (all) =>
      withRetries(call, async (waits) => {
        const regions = all.filter((region) => machine.regions.has(region));
        await allFinished(regions.map((region) => resync.settle(chunkSpan(region), waits)));
        await writer.flush(regions, waits);
        if (regions.some((region) => epochs.inDoubt(chunkSpan(region))))
          throw new Fault('RACE', 'the replicas may differ');
      }),
    );
    return layerOfSnapshot(machine.tree, id) !== undefined && !isAfter(machine.lost, taking.lost);
  }

  async #rollBack(id: string, forReal: boolean, call: CallContext): Promise<RollbackOutcome> {
    const { editor, mirror, sessions } = this.parts;
    const { machine } = mirror;
    const { rollbacks } = machine.tree;
    let outcome = 'done' as RollbackOutcome;
    const edit = (tree: Tree): Tree | null => {
      const layer = layerOfSnapshot(tree, id)?.id;
      const isWritten = [...machine.regions.keys()].some((region) => layerOf(region) === tree.top);
      if (layer === undefined) outcome = 'deleted';
      else if (machine.holds.hold) outcome = { holder: machine.holds.hold.holder };
      else if (parentOf(tree, tree.top) === layer && !isWritten) outcome = 'unchanged';
      return layer !== undefined && outcome === 'done' && forReal ? rolledBack(tree, layer) : null;
    };
    await editor.edit(edit, call, 'rollback');
    const { hold } = machine.holds;
    // A client may have taken the volume while the entry waited for the log.
    if (outcome === 'done' && hold && machine.tree.rollbacks === rollbacks) return { holder: hold.holder };
    await sessions.changesEnded();
    return outcome;
  }

  #listing(): LayerListing {
    const { machine, runtime } = this.parts.mirror;
    const { tree } = machine;
    const used = this.parts.survey.usedBytes;
    const bytesOf = (layers: number[]): number => sum(layers.map((layer) => used?.get(layer) ?? 0));
    const owned = new Map<string | undefined, number>();
    for (const { id, snapshot } of tree.layers) {
      const owner = (snapshot ?? ownerOf(tree, id))?.id;
      owned.set(owner, (owned.get(owner) ?? 0) + bytesOf([id]));
    }
    const [all, merges] = [snapshotsOf(tree), mergeable(tree)];
    return {
      snapshots: all
        .filter(({ pending }) => !pending)
        .map((snapshot) => ({ ...snapshot, usedBytes: used && (owned.get(snapshot.id) ?? 0) })),
      pending: all.filter(({ pending }) => pending).map(({ id }) => id),
      usedBytes: used && sum([...owned.values()]),
      schedule: tree.schedule,
      due: isDue(tree, runtime.clock.wallMs()),
      surplus: surplusOf(tree).length > 0,
      mergeBytes: merges.length > 0 ? bytesOf(merges) : null,
    };
  }
}
