import { MAX_NAMED } from '../../copy/copy-job.js';
import type { NodeTabletReport } from '../../node/report.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { describeLost } from '../../tablets/damage.js';

/** A report names its tablet in words, as the first release's does. Without a name the command salvages the catalog. */
function salvageCommand({ name: words }: NodeTabletReport): string {
  const [kind, name = ''] = words.split(' ');
  return kind === 'bucket' || kind === 'volume' ? `pilebridge ${kind} salvage ${name}` : 'pilebridge bucket salvage';
}

/** What `status` says about one tablet. */
export function tabletProblems(report: NodeTabletReport): string[] {
  const { name, damage, lost, stuck, volume } = report;
  const salvage = `"${salvageCommand(report)}"`;
  const loss = lost && describeLost(lost);
  const mending = volume
    ? `Overwrite that, or for whole regions run ${salvage}.`
    : 'Overwrite or delete what is lost, or start a node that has it.';
  return [
    ...(volume?.alert ? [`In volume ${volume.name}, ${volume.alert}.`] : []),
    ...(volume?.overdue
      ? [
          `The schedule of volume ${volume.name} has missed its snapshots. Run "pilebridge snapshot create ${volume.name} --name check" to see why.`,
        ]
      : []),
    ...(damage
      ? [`The tablet of ${name} is stopped: ${damage}. Start any node that may have what it lacks, or run ${salvage}.`]
      : []),
    ...(loss ? [`In ${name}, ${loss}. ${mending}`] : []),
    ...(stuck ? [`In ${name}, ${stuck}. Its space is not given back until the disks answer and have room.`] : []),
  ];
}

/** A rejoin has copied all that it can, and does not go past what no pile has. */
export class LossError extends PilebridgeError {
  constructor(
    pile: string,
    readonly lost: string[],
  ) {
    super(
      'FAULT',
      `Pile ${pile} has been given all that can be read, but no pile has the rest: ${lost.join('; ')}${lost.length >= MAX_NAMED ? '; and perhaps more' : ''}.`,
      `Start any node that may have it, or overwrite, delete or salvage what is named: the sync then ends by itself. "pilebridge rejoin --pile ${pile} --accept-loss" goes past it.`,
    );
  }
}
