import { blobSize } from '../disk/blob-id.js';
import { sum } from '../runtime/tasks.js';
import { counted } from '../runtime/text.js';
import { formatBytes } from '../runtime/units.js';
import type { Findings } from '../tablets/log/salvage.js';
import { type TabletContext, TabletLog } from '../tablets/log/tablet-log.js';
import { type BucketCommand, BucketMachine, describeKey, keyOfRow, type Outcome } from './machine.js';

type Found = Findings<BucketCommand, Outcome>;

/**
 * Ignores `close` in the replay. Without the lost entries, the bucket may seem empty at a deletion that was in fact
 * refused. A deletion that did succeed can simply be repeated.
 */
class SalvagedBucket extends BucketMachine {
  override apply(...[command, blob, drop]: Parameters<BucketMachine['apply']>): Outcome {
    return command[0] === 'close' ? 'not-empty' : super.apply(command, blob, drop);
  }
}

function timeOf(command: BucketCommand | undefined): string | null {
  if (command?.[0] !== 'put' && command?.[0] !== 'part') return null;
  const [, , info] = command;
  return new Date(info.modifiedMs).toISOString();
}

/** The key of a lost entry was in that entry alone, so the most that can be said is when it was written. */
function describeHole({ before, after }: Found['holes'][number]): string {
  const [from, to] = [timeOf(before), timeOf(after)];
  const when = [...(from ? [` after ${from}`] : []), ...(to ? [` before ${to}`] : [])].join(' and');
  return `some changes made${when || ' at an unknown time'} are lost: keys that they created are gone, and keys that they overwrote or deleted may be back as they were`;
}

function describePart({ before, after }: Found['lostParts'][number]): string {
  const from = before.map(keyOfRow).findLast((key) => key !== null);
  const to = after.map(keyOfRow).find((key) => key !== null);
  const range = [...(from ? [` after ${describeKey(from)}`] : []), ...(to ? [` before ${describeKey(to)}`] : [])];
  return `all keys${range.join(' and')} are lost, except those written since the index was last saved`;
}

/** Drops the objects that a lost change had replaced, as their data was collected then, and names all that is lost. */
function mend(machine: BucketMachine, { holes, lostParts, later, listed }: Found): string[] {
  const lost = [...holes.map(describeHole), ...lostParts.map(describePart)];
  // A write fails in the replay if its first chunks, its parts or what its condition saw were in a lost entry.
  const failed = later.flatMap(([[kind, key], result]) =>
    (kind === 'put' || kind === 'part' || kind === 'complete') && result !== 'done' ? key : [],
  );
  for (const key of new Set(failed)) lost.push(`the last write of ${describeKey(key)} may be lost`);

  for (const [key, { blobs, sizeBytes }] of machine.objects.clone().entries()) {
    if (blobs.every((id) => listed.has(id)) && sum(blobs.map(blobSize)) === sizeBytes) {
      if (!blobs.every((id) => listed.get(id)?.stored)) lost.push(`${describeKey(key)} has lost its data`);
      continue;
    }
    machine.apply(['delete', key, null], null, () => undefined);
    lost.push(`${describeKey(key)} is removed: what was last written to it is lost`);
  }
  for (const { key, id, parts } of [...machine.multiparts.values()]) {
    if ([...parts.values()].every(({ blobs }) => blobs.every((blob) => listed.has(blob)))) continue;
    machine.apply(['cancel', key, id], null, () => undefined);
    lost.push(`an unfinished upload of ${describeKey(key)} is aborted`);
  }
  // No transfer has outlasted the stop, and a lost entry may have given these blobs to an object.
  machine.uploads.clear();
  machine.retired.clear();

  const live = new Set(machine.blobs());
  const strays = [...listed.values()].filter(({ id, stored, keep }) => stored && keep && !live.has(id));
  if (strays.length > 0) {
    const size = formatBytes(sum(strays.map(({ id }) => blobSize(id))));
    lost.push(`${size} in ${counted(strays.length, 'piece')} that no key names any more is freed`);
  }
  return lost;
}

export function salvageBucket(context: TabletContext, forReal: boolean): Promise<string[]> {
  return TabletLog.salvage<BucketCommand, Outcome, BucketMachine>(
    context,
    new SalvagedBucket(),
    { replaysPastLoss: true, mend: (machine, findings) => Promise.resolve(mend(machine, findings)) },
    forReal,
  );
}
