import type { Actor } from '../../disk/requests.js';
import {
  BLOCK_BYTES,
  type Extent,
  layerOfRow,
  ROW_BYTES,
  type RowRequestTag,
  type SurveyReply,
} from '../../disk/rows/requests.js';
import { type ClusterConfig, pileOf } from '../../distconf/config.js';
import { isInSync, stateOf } from '../../piles/states.js';
import { Deadline } from '../../runtime/clock.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { mapLimited } from '../../runtime/tasks.js';
import { listed } from '../../runtime/text.js';
import { type TabletContext, TabletLog } from '../../tablets/log/tablet-log.js';
import { retryUntil } from '../attempts.js';
import { compare } from '../consistency/compare.js';
import {
  chunkSpan,
  Geometry,
  layerOf,
  overlap,
  REGION_CHUNKS,
  type Replica,
  ROW_REGIONS,
  rowOf,
  type Span,
} from '../geometry.js';
import { changed, FLAT, type Tree } from '../layers/tree.js';
import { describeRange, placeOf, placesIn } from './lost-blocks.js';
import { type Region, type VolumeCommand, VolumeMachine } from './machine.js';

const ROWS_AT_ONCE = 8;
const CHUNKS_AT_ONCE = 8;
/** How long one row waits for disks that do not answer. */
const ROW_PATIENCE_MS = 30_000;

/** The replicas in sync that have a row's file, with what is allocated there. */
type Files = Map<Replica, Extent[]>;

const holdsAny = (extents: Extent[], span: Span): boolean =>
  extents.some((extent) => overlap({ ...span, extent }, span));

/**
 * Works out again which replicas hold each region. A volume's data lies in place, so a lost log entry loses none of it.
 * The entry may have said that a region exists, or that a replica had missed writes: the replicas themselves tell both.
 */
class HolderSurvey {
  readonly #geometry: Geometry;
  /** Some regions are left without a holder, for a second survey. */
  unfinished = false;
  #dagtag = 0;

  constructor(
    private readonly context: TabletContext,
    private readonly machine: VolumeMachine,
    private readonly actor: NonNullable<Actor>,
    /** Entries are lost, so the log's word on holders counts only where the replicas agree. */
    private readonly distrust: boolean,
    /** Whether to leave alone the regions that only a pile out of sync holds, instead of giving them up. */
    private readonly sparesOutOfSync: boolean,
    private readonly forReal: boolean,
  ) {
    this.#geometry = new Geometry(context.bridge, context.record.groups.slice(1));
  }

  /** Returns what may be lost in the row. The state changes only once the whole row has been looked at. */
  async mendRow(row: number): Promise<string[]> {
    const { availability } = this.context.bridge;
    const inSync = this.#geometry.row(row, 'bulk').replicas.filter(({ side }) => side.submode === null);
    const present = inSync.filter(({ node }) => !availability.skips(node));
    if (present.length === 0) throw new Fault('UNREACHABLE', 'no replica of a volume answers');
    const files = await this.#filesOf(row, present);
    const states = new Map<number, Region>();
    const lost: string[] = [];
    for (let region = row * ROW_REGIONS; region < (row + 1) * ROW_REGIONS; region++) {
      if (this.machine.dropped.has(region)) continue;
      const known = this.machine.regions.get(region);
      const written = [...files].filter(([, extents]) => holdsAny(extents, chunkSpan(region))).map(([one]) => one);
      // A merge empties only a region's holders, so in a layer above the base an empty file has its say too.
      const heard = layerOf(region) > 0 && written.length > 0 ? [...files.keys()] : written;
      const holders = known ? [...files.keys()].filter(({ key }) => known.holders.includes(key)) : heard;
      const whole = describeRange(placeOf(this.machine.tree, region));
      if (holders.length > 0) {
        if (this.distrust) states.set(region, await this.#vote(row, region, holders, files, lost));
      } else if (known && this.#mayComeBack(known, inSync)) {
        if (this.distrust)
          lost.push(`${whole} are only on nodes that are away, and may be older than what was written`);
      } else if (known) {
        const heirs = written.length > 0 ? written : present;
        const warning = this.#isOutOfSync(known) ? ', even if a pile that is out of sync still has them' : '';
        lost.push(
          `${whole} are lost, and will read as ${written.length > 0 || layerOf(region) > 0 ? 'older data' : 'zeros'}${warning}`,
        );
        const fresh = heirs.filter((heir) => !files.has(heir));
        // While the log says that a replica holds the row, a new, empty file would pass for its data after a kill.
        const waits = fresh.some(({ key }) => this.machine.hasFile(region, key));
        this.unfinished ||= waits;
        for (const { disk } of this.forReal && !waits ? fresh : [])
          await disk.createRow({ ...this.#stamp(row), emptied: false });
        states.set(region, { holders: waits ? [] : heirs.map(({ key }) => key), open: true, behind: [] });
      }
    }
    // A file that is missing holds no region, even once it has been made anew for another.
    const missing = present.filter((replica) => !files.has(replica));
    for (const { key } of missing) this.machine.apply(['lose', row, key]);
    for (const [region, state] of states) this.machine.restore(['region', region, state]);
    return lost;
  }

  /**
   * Takes the disks' copy of the layers if that is newer than the log's, and returns the rows above the base that may
   * hold something. Layers that neither knows of are given up.
   */
  async mendLayers(): Promise<{ rows: number[]; lost: string[] }> {
    const { machine } = this;
    const { availability } = this.context.bridge;
    const replies: SurveyReply[] = [];
    for (const { row, replicas } of this.#geometry.sampleRows('bulk'))
      for (const { disk, node, side } of replicas)
        if (side.submode === null && !availability.skips(node))
          replies.push(await disk.surveyRows({ ...this.#stamp(row), note: null }));
    const notes = this.distrust ? replies.flatMap(({ note }) => (note as Tree | null) ?? []) : [];
    const newest = notes.reduce((best, note) => (note.version > best.version ? note : best), machine.tree);
    const files = replies.flatMap((reply) => reply.files.map(([row]) => row)).filter((row) => layerOfRow(row) > 0);
    const next = files.reduce((most, row) => Math.max(most, layerOfRow(row) + 1), newest.next);
    if (newest !== FLAT || next > FLAT.next) machine.apply(['layers', changed(newest, { next })]);
    const live = new Set(machine.tree.layers.map(({ id }) => id));
    const rows = [...files, ...[...machine.regions.keys()].map(rowOf)];
    return {
      rows: [...new Set(rows)].filter((row) => layerOfRow(row) > 0 && live.has(layerOfRow(row))),
      lost: [
        ...(this.distrust && newest !== FLAT
          ? ['the last change of the snapshots or of their schedule may be undone']
          : []),
        ...(next > newest.next
          ? ['the newest snapshots, and all that was written since the first of them, are lost']
          : []),
      ],
    };
  }

  async #filesOf(row: number, replicas: Replica[]): Promise<Files> {
    const files: Files = new Map();
    for (const replica of replicas) {
      try {
        const extent: Extent = [0, ROW_BYTES / BLOCK_BYTES];
        files.set(replica, (await replica.disk.mapRow({ ...this.#stamp(row), extent })).allocated);
      } catch (error) {
        if (!isFault(error, 'MISSING', 'CORRUPT')) throw error;
      }
    }
    return files;
  }

  /** Compares a region's holders. Those that are outvoted are marked as behind, and the next resync mends them. */
  async #vote(row: number, region: number, holders: Replica[], files: Files, lost: string[]): Promise<Region> {
    const keys = holders.map(({ key }) => key);
    const { open = true, behind: before = [] } = this.machine.regions.get(region) ?? {};
    const behind = new Set(before.filter((key) => keys.includes(key)));
    // A pile that rejoined past the stopped volume may be stale, however many replicas it has.
    const { bridge } = this.context;
    const whole = holders.filter(({ side }) => !pileOf(bridge.config(), side.pile).passedLoss);
    const believed = whole.length > 0 ? whole : holders;
    const leading = believed.filter(({ side }) => side.pile === bridge.pile);
    const voters = leading.length > 0 ? leading : believed;
    const unsure: number[] = [];
    let differ = false;
    for (let chunk = 0; chunk < REGION_CHUNKS && holders.length > 1; chunk += CHUNKS_AT_ONCE) {
      const span = chunkSpan(region, chunk, CHUNKS_AT_ONCE);
      if (!holders.some((replica) => holdsAny(files.get(replica) ?? [], span))) continue;
      const digests = await Promise.all(
        holders.map(async (replica) => {
          const reply = await replica.disk.digestRow({ ...this.#stamp(row), extent: span.extent, deep: false });
          return [replica, reply] as const;
        }),
      );
      const differences = compare(new Map(digests), voters, false);
      for (const { key } of differences.wrong.keys()) behind.add(key);
      // A block that is bad everywhere stays so, and is no reason for a resync.
      const disputed = differences.undecided.filter((block) => digests.some(([, { bad }]) => !bad.includes(block)));
      const outvoted = digests.flatMap(([replica, { bad }]) =>
        voters.includes(replica) ? [] : (differences.wrong.get(replica) ?? []).filter((block) => !bad.includes(block)),
      );
      const blocks = [...new Set([...disputed, ...outvoted])].sort((left, right) => left - right);
      unsure.push(...blocks);
      differ ||= differences.wrong.size + disputed.length > 0;
    }
    for (const range of placesIn(this.machine.tree, region, unsure))
      lost.push(`${describeRange(range)} differ between the replicas, and may read as older data`);
    return { holders: keys, open: open || differ, behind: [...behind] };
  }

  /**
   * Whether a holder of the region may return. A region that only a pile out of sync holds is given up by a second
   * salvage, once the volume runs again.
   */
  #mayComeBack(region: Region, inSync: Replica[]): boolean {
    const { availability } = this.context.bridge;
    const isAway = inSync.some(({ key, node }) => region.holders.includes(key) && availability.skips(node));
    return isAway || (this.sparesOutOfSync && this.#isOutOfSync(region));
  }

  #isOutOfSync({ holders }: Region): boolean {
    const { nodes, piles } = this.context.bridge.config();
    return nodes.some(
      ({ pile, storeId }) =>
        !isInSync(stateOf(piles, pile)) && holders.some((key) => key.startsWith(`${storeId ?? ''}/`)),
    );
  }

  #stamp(row: number): RowRequestTag {
    return { actor: this.actor, row, dagtag: ++this.#dagtag, floor: 0 };
  }
}

/** What the lost entries put in doubt for the whole volume. */
function doubtsIn({ piles }: ClusterConfig): string[] {
  const inSync = piles.filter(({ state }) => isInSync(state));
  const stale = `anything written while pile ${listed(inSync.map(({ name }) => name))} was last out of sync may read as older data or zeros, as its rejoin went past losses`;
  return [
    'writes that were not flushed, and changes of who holds the volume, may be lost',
    ...(inSync.every(({ passedLoss }) => passedLoss) ? [stale] : []),
  ];
}

/**
 * One pass of a volume's salvage. `spares` says whether to leave alone the regions that only piles out of sync hold.
 * The first pass omits it, and then spares them only if log entries are lost.
 */
async function survey(context: TabletContext, forReal: boolean, spares?: boolean): Promise<string[]> {
  const { runtime, bridge, record } = context;
  let again = null as { spares: boolean } | null;
  const lost = await TabletLog.salvage<VolumeCommand, null, VolumeMachine>(
    context,
    new VolumeMachine(),
    {
      replaysPastLoss: true,
      async mend(machine, { holes, lostParts }, actor) {
        const distrust = holes.length + lostParts.length > 0;
        const rows = new HolderSurvey(context, machine, actor, distrust, spares ?? distrust, forReal);
        const patiently = <T>(attempt: () => Promise<T>): Promise<T> =>
          retryUntil(runtime, bridge, new Deadline(runtime.clock, ROW_PATIENCE_MS), attempt, () => Promise.resolve());
        const layers = await patiently(() => rows.mendLayers());
        const numbers = [...Array(Math.ceil((record.sizeBytes ?? 0) / ROW_BYTES)).keys(), ...layers.rows];
        const lost = [
          layers.lost,
          ...(await mapLimited(numbers, ROWS_AT_ONCE, (row) => patiently(() => rows.mendRow(row)))),
        ];
        if (rows.unfinished && spares === undefined) again = { spares: distrust };
        // The next flush of each open connection fails, as its client's caches may no longer be true.
        machine.apply(['lost', [actor.generation, 0]]);
        // The session in the log may be one that a lost entry ended.
        if (machine.holds.session !== '') machine.apply(['fence', runtime.random.id()]);
        return [...(distrust ? doubtsIn(bridge.config()) : []), ...lost.flat()];
      },
    },
    forReal,
  );
  return forReal && again ? [...new Set([...lost, ...(await survey(context, true, again.spares))])] : lost;
}

export function salvageVolume(context: TabletContext, forReal: boolean): Promise<string[]> {
  return survey(context, forReal);
}
