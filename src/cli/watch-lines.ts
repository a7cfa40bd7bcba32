import type { Overview } from '../operator/health/monitor.js';
import { describeAuto, describePiles, scheduleLines } from '../operator/health/words.js';
import { printable } from '../runtime/text.js';

/** Leaves out what changes all the time, such as rates, so that a new line means news. */
function changeLine({ status, error }: Overview): string {
  if (error || !status) return `unknown: ${error?.message ?? ''}`;
  const { health, generation, piles, auto, volumes, problems, next } = status;
  const progress = piles.flatMap(({ name, sync }) =>
    sync?.totalBytes
      ? `Pile ${name} has ${10 * Math.floor((10 * sync.copiedBytes) / sync.totalBytes)}% of what it lacked.`
      : [],
  );
  return [
    `${health}, generation ${generation}, ${describePiles(status)}.`,
    ...(auto.failover ? [`Automatic failover is ${describeAuto(auto)}.`] : []),
    ...scheduleLines(status),
    ...volumes.flatMap(({ name, holder }) => (holder ? `Volume ${name} is held by ${holder}.` : [])),
    ...problems,
    ...progress,
    ...(next ? [`Next: ${next}`] : []),
  ].join(' ');
}

/** Ends when the overviews do, or the reader has gone. */
export async function printChanges(overviews: AsyncIterable<Overview>, json: boolean): Promise<void> {
  let last = '';
  for await (const overview of overviews) {
    const line = changeLine(overview);
    if (line === last) continue;
    last = line;
    const { time, status, error } = overview;
    const text = json ? JSON.stringify(error ? { time, error } : { time, ...status }) : printable(`${time} ${line}`);
    if (await new Promise((resolve) => process.stdout.write(`${text}\n`, resolve))) return;
  }
}
