import { Box, Spacer } from 'ink';
import type { ReactElement } from 'react';
import type { Overview } from '../operator/health/monitor.js';
import type { Status, VolumeStatus } from '../operator/health/status.js';
import { describeWitness } from '../operator/health/store-words.js';
import {
  describeAuto,
  describeStage,
  jobTitle,
  progressLine,
  scheduleLines,
  volumeLine,
} from '../operator/health/words.js';
import { describeStates } from '../piles/states.js';
import { Banner } from './banner.js';
import { ACTIONS } from './dialog.js';
import { DialogView } from './dialog-view.js';
import { Line, type Size } from './line.js';
import { Piles } from './piles.js';
import { Traffic } from './traffic.js';
import { type Change, useActions } from './use-actions.js';

export interface AppProps {
  name: string;
  overview: Overview | null;
  size: Size;
  /** Null turns off the keys that change pile states. */
  change: Change | null;
  hasKeys: boolean;
}

const WIDE_COLUMNS = 120;
const clockOf = (time: string): string => time.slice(11, 19);

function summaryOf({ health, generation, witness, auto }: Status): string {
  const third = witness ? `witness ${describeWitness(witness)} | auto ${describeAuto(auto)}` : 'no witness';
  return `${health} | gen ${generation} | ${third}`;
}

function progressLines({ piles, jobs }: Status): string[] {
  const syncs = piles.flatMap(({ name, submode, sync }) =>
    submode ? [`Sync of ${name}, ${describeStage(submode)}`, `  ${sync ? progressLine(sync) : ''}`] : [],
  );
  const others = jobs
    .filter(({ kind }) => kind !== 'rejoin')
    .flatMap((job) => [jobTitle(job), `  ${progressLine(job)}`]);
  return [...syncs, ...others].filter((line) => line.trim() !== '');
}

/** Where not all fit, those in trouble come first. */
function volumeLines({ volumes }: Status, rows: number): string[] {
  const dirty = ({ replicas, alert }: VolumeStatus): number =>
    Number(alert !== null || replicas.some(({ dirtyBytes }) => dirtyBytes > 0));
  if (volumes.length <= rows) return volumes.map(volumeLine);
  const shown = volumes.toSorted((left, right) => dirty(right) - dirty(left)).slice(0, rows - 1);
  return [...shown.map(volumeLine), `and ${volumes.length - shown.length} more volumes`];
}

function History({ overview: { history }, size }: { overview: Overview; size: Size }): ReactElement {
  const entries = history.slice(-size.rows).reverse();
  return (
    <>
      <Line text="History" bold />
      {entries.map(({ id, generation, time, piles, actor, reason }) => {
        const more =
          size.columns < WIDE_COLUMNS ? '' : `${describeStates(piles).padEnd(20 * piles.length)}  ${actor}: `;
        return <Line key={id} text={`${String(generation).padStart(4)}  ${clockOf(time)}  ${more}${reason}`} />;
      })}
    </>
  );
}

/** The whole screen. What does not fit is cut from the bottom, where the least urgent is. */
export function App({ name, overview, size, change, hasKeys }: AppProps): ReactElement {
  const status = overview?.status ?? null;
  const { dialog, notice } = useActions(status, change, hasKeys);
  const actions = change ? Object.entries(ACTIONS).map(([key, action]) => `${key} ${action}`) : ['read-only'];
  return (
    <Box flexDirection="column" width={size.columns} height={size.rows}>
      <Box flexShrink={0} overflow="hidden">
        <Line
          text={`${name.slice(0, 16)} | ${overview?.error ? 'STALE' : status ? summaryOf(status) : 'connecting...'}`}
          bold
        />
        <Spacer />
        <Line text={overview ? ` ${clockOf(overview.time)} UTC` : ''} />
      </Box>
      <Box flexDirection="column" flexGrow={1} flexBasis={0} overflow="hidden">
        {dialog && <DialogView dialog={dialog} />}
        {overview && <Banner overview={overview} problemRows={Math.max(1, Math.floor(size.rows / 10) - 1)} />}
        {overview && status && (
          <>
            <Piles status={status} silentMs={overview.silentMs} size={size} />
            {[...scheduleLines(status), ...progressLines(status)].map((line, index) => (
              <Line key={index} text={line} color="yellow" />
            ))}
            {volumeLines(status, Math.floor(size.rows / 8)).map((line, index) => (
              <Line key={index} text={line} />
            ))}
            <Traffic samples={overview.samples} columns={size.columns} />
            <History overview={overview} size={size} />
          </>
        )}
      </Box>
      {notice && <Line text={notice} bold />}
      <Line text={[...actions, hasKeys ? 'q quit' : 'Ctrl-C quits'].join('   ')} inverse />
    </Box>
  );
}
