import type { BlobId } from '../../disk/blob-id.js';
import type { Actor } from '../../disk/requests.js';
import { counted } from '../../runtime/text.js';
import { formatBytes } from '../../runtime/units.js';
import type { Blobs } from '../../tablets/log/channels.js';
import type { Findings } from '../../tablets/log/salvage.js';
import { type TabletContext, TabletLog } from '../../tablets/log/tablet-log.js';
import { describeKey, isCurrent, keyIn, KIND } from '../entries.js';
import type { IndexMemory } from '../index/memory.js';
import type { Pair } from '../index/page.js';
import { Pages } from '../index/pages.js';
import { salvageIndex } from '../index/salvage.js';
import { Index } from '../index/view.js';
import { type BucketCommand, BucketMachine, type BucketResult, type Row } from './machine.js';
import { Mender, type Replayed } from './mender.js';

type Found = Findings<BucketCommand, BucketResult>;

const MAY_BE_BACK = 'keys that they created are gone, and keys that they overwrote or deleted may be back as they were';

/**
 * Ignores `close` in the replay. Without the lost entries, the bucket may seem empty at a deletion that was in fact
 * refused. A deletion that did succeed can simply be repeated.
 */
class SalvagedBucket extends BucketMachine implements Replayed {
  readonly replaced: Pair[] = [];
  readonly dropped = new Set<string>();

  override apply(...[command, blob, drop, keep]: Parameters<BucketMachine['apply']>): BucketResult {
    const noting = (id: BlobId): void => {
      this.dropped.add(id);
      drop(id);
    };
    return command[0] === 'close' ? 'not-empty' : super.apply(command, blob, noting, keep);
  }

  override write(writes: Iterable<Pair>, usage: number[]): void {
    const { recent, frozen } = this.index;
    for (const [name] of this.firstLevel ? [] : writes) {
      const before = name.startsWith(KIND.version) && (recent.tree.get(name) ?? frozen?.entries.tree.get(name));
      if (before && isCurrent(name)) this.replaced.push([name, before]);
    }
    super.write(writes, usage);
  }
}

function timeOf(command: BucketCommand | undefined): string | null {
  const timed =
    command?.[0] === 'change' ? command[1] : command?.[0] === 'put' || command?.[0] === 'part' ? command[2] : null;
  return timed?.modifiedMs === undefined ? null : new Date(timed.modifiedMs).toISOString();
}

/** The key of a lost entry was in that entry alone, so the most that can be said is when it was written. */
function describeHole({ before, after }: Found['holes'][number]): string {
  const [from, to] = [timeOf(before), timeOf(after)];
  const when = [...(from ? [` after ${from}`] : []), ...(to ? [` before ${to}`] : [])].join(' and');
  return `some changes made${when || ' at an unknown time'} are lost: ${MAY_BE_BACK}`;
}

function keyOfRow(stored: unknown): string | null {
  const [kind, name] = stored as Row;
  if (kind === 'object') return name;
  return (kind === 'recent' || kind === 'frozen') && name.startsWith(KIND.version) ? keyIn(name) : null;
}

function describePart({ before, after }: Found['lostParts'][number], hasRuns: boolean): string {
  const layers = new Set([before.at(-1), after[0]].map((row) => (row as Row | undefined)?.[0]));
  // The keys begin anew where one layer ends.
  const [from, to] =
    layers.has('frozen') && layers.size > 1
      ? []
      : [before.map(keyOfRow).findLast((key) => key !== null), after.map(keyOfRow).find((key) => key !== null)];
  const range = [...(from ? [` after ${describeKey(from)}`] : []), ...(to ? [` before ${describeKey(to)}`] : [])];
  return hasRuns
    ? `some recent changes of keys${range.join(' and')} are lost: ${MAY_BE_BACK}`
    : `all keys${range.join(' and')} are lost, except those written since the index was last saved`;
}

/** Drops the objects that a lost change had replaced, as their data was collected then, and names all that is lost. */
async function mend(
  { runtime: { clock, signal } }: TabletContext,
  memory: IndexMemory,
  [machine, findings, actor]: [SalvagedBucket, Found, Actor],
): Promise<string[]> {
  const { holes, lostParts, later, listed, channels } = findings;
  const read = async (ids: BlobId[]): Promise<Blobs> => {
    const { found } = await channels.read(ids, actor);
    const rescued = await channels.seek(
      ids.filter((id) => !found.has(id)),
      actor,
    );
    return new Map([...found, ...rescued]);
  };
  const lostPages = await salvageIndex(machine.index, listed, read);
  const pages = new Pages(machine.index, { read, recover: () => Promise.resolve(undefined) }, memory, signal);
  const mender = new Mender(machine, new Index(clock, machine.index, pages), listed, machine);
  await mender.mend(clock.wallMs());
  machine.firstLevel = null;
  if (mender.seen.named || mender.seen.locked) machine.settings.versioning ??= 'Enabled';
  if (mender.seen.locked)
    Object.assign(machine.settings, { versioning: 'Enabled', lock: machine.settings.lock ?? { retention: null } });

  // At format level 1 a write fails in the replay if its first chunks, its parts or what its condition saw were lost.
  const failed = later.flatMap(([[kind, key], result]) =>
    (kind === 'put' || kind === 'part' || kind === 'complete') && result !== 'done' ? key : [],
  );
  const { strays } = mender;
  // A rule may have been taken back, and what it goes by may be out of date.
  const rules = holes.length + lostParts.length + lostPages.length > 0 ? machine.settings.lifecycle : null;
  if (rules) machine.settings.lifecycle = rules.map((rule) => ({ ...rule, enabled: false }));
  return [
    ...holes.map(describeHole),
    ...lostParts.map((part) => describePart(part, machine.index.runs.length > 0)),
    ...lostPages.map((page) => `the changes in ${page} are lost: ${MAY_BE_BACK}`),
    ...[...new Set(failed)].map((key) => `the last write of ${describeKey(key)} may be lost`),
    ...(holes.length + lostParts.length > 0 ? ["a change of the bucket's settings, or of a lock, may be lost"] : []),
    ...(rules ? ['the lifecycle rules are disabled, until you have checked the bucket and put them again'] : []),
    ...(strays.count > 0
      ? [`${formatBytes(strays.bytes)} in ${counted(strays.count, 'piece')} that no key names any more is freed`]
      : []),
    ...mender.lost,
    ...(mender.unnamed > 0 ? [`${counted(mender.unnamed, 'other')} are removed or have lost their data`] : []),
  ];
}

export function salvageBucket(context: TabletContext, forReal: boolean, memory: IndexMemory): Promise<string[]> {
  return TabletLog.salvage<BucketCommand, BucketResult, SalvagedBucket>(
    context,
    new SalvagedBucket(),
    { replaysPastLoss: true, mend: (...found) => mend(context, memory, found) },
    forReal,
  );
}
