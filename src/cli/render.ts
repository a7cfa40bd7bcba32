import { isUnderWay } from '../controller/job-report.js';
import type { RepairStatus } from '../operator/changes/jobs.js';
import type { Transferred } from '../operator/data/transfer.js';
import type { VolumeEntry } from '../operator/data/volumes.js';
import type { Check } from '../operator/health/check.js';
import type { NodeStatus, Status } from '../operator/health/status.js';
import { describeEtcd, describeWitness, storeWords } from '../operator/health/store-words.js';
import {
  describeAuto,
  describeLink,
  describeStage,
  jobLine,
  jobTitle,
  scheduleLines,
  volumeLine,
} from '../operator/health/words.js';
import type { WrittenCerts } from '../operator/security/certs.js';
import type { Pile } from '../piles/states.js';
import { counted, listed } from '../runtime/text.js';
import { formatBytes } from '../runtime/units.js';

const SHOWN_EVENTS = 20;

export function stateLines({ piles, generation }: { piles: Pile[]; generation: number }): string[] {
  return [...piles.map(({ name, state }) => `Pile ${name}: ${state}`), `Generation: ${generation}`];
}

function nodeLine(node: NodeStatus): string {
  const { name, up, usedBytes, tablets, controller, lagging, draining, disks } = node;
  const facts = [
    ...(up ? ['up', `${formatBytes(usedBytes ?? 0)} used`, counted(tablets.length, 'tablet')] : ['DOWN']),
    ...(controller ? ['controller'] : []),
    ...storeWords(node),
    ...(lagging ? ['LAGGING'] : []),
    ...(draining ? [disks > 0 ? 'draining' : 'drained'] : []),
  ];
  return `  ${name}: ${facts.join(', ')}`;
}

export function repairLines({ state, bytesPerSecond, priority, jobs, events }: RepairStatus): string[] {
  const active = jobs.filter(isUnderWay);
  return [
    `Repair: ${state}, ${priority} priority, ${bytesPerSecond === null ? 'no limit' : `at most ${formatBytes(bytesPerSecond)}/s`}`,
    ...(active.length > 0 ? active.map(jobLine) : ['No job is under way.']),
    ...events
      .slice(-SHOWN_EVENTS)
      .map(
        (entry) =>
          `${entry.time}  ${jobTitle(entry)}: ${entry.event}, ${formatBytes(entry.copiedBytes)}${entry.detail ? `, ${entry.detail}` : ''}`,
      ),
  ];
}

export function statusLines({
  health,
  generation,
  piles,
  links,
  witness,
  auto,
  format,
  scheduledSwitchover,
  volumes,
  jobs,
  problems,
  next,
}: Status): string[] {
  return [
    `Health: ${health}`,
    `Generation: ${generation}`,
    ...piles.flatMap(({ name, state, redundancy, reachable, writeFault, submode, nodes }) => [
      `Pile ${name}: ${state}${submode ? `, ${describeStage(submode)}` : ''}${redundancy === 'none' ? '' : `, ${redundancy}`}, etcd ${describeEtcd({ reachable, writeFault })}`,
      ...nodes.map(nodeLine),
    ]),
    ...volumes.map(volumeLine),
    ...jobs.map(jobLine),
    ...links.map((link) => `Link ${link.piles.join(' - ')}: ${describeLink(link)}`),
    ...(witness ? [`Witness: ${describeWitness(witness)}`, `Automatic failover: ${describeAuto(auto)}`] : []),
    ...scheduleLines({ scheduledSwitchover }),
    ...(format.waitingFor.length > 0
      ? [`Format level: ${format.level}, until node ${listed(format.waitingFor)} is upgraded`]
      : []),
    ...problems.map((problem) => `Problem: ${problem}`),
    ...(next ? [`Next: ${next}`] : []),
  ];
}

export function transferLines(verb: string, { objects, bytes, skipped }: Transferred): string[] {
  return [...skipped.map((why) => `Skipped ${why}`), `${verb} ${counted(objects, 'object')}, ${formatBytes(bytes)}.`];
}

export function checkLines(checks: Check[]): string[] {
  return checks.flatMap(({ topic, subject, result, detail, hint }) => [
    `${(result === 'ok' ? result : result.toUpperCase()).padEnd(7)} ${topic}, ${subject}: ${detail}`,
    ...(hint ? [`        ${hint}`] : []),
  ]);
}

/** Scripts take the address from the end of the line. */
export function volumeEntryLine({ name, sizeBytes, uri }: VolumeEntry, notes: string[] = []): string {
  return [name, formatBytes(sizeBytes), ...notes, uri ?? '(give a node an "nbd" address to use it)'].join('  ');
}

export function certLines({ folder, written }: WrittenCerts): string[] {
  return written.length > 0 ? [`Wrote in ${folder}:`, ...written] : [`${folder} lacks nothing.`];
}
