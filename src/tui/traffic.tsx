import type { ReactElement } from 'react';
import type { Sample } from '../operator/health/monitor.js';
import { formatBytes } from '../runtime/units.js';
import { Line } from './line.js';

/** Without the full block, so that rows do not run into each other. */
const LEVELS = '▁▂▃▄▅▆▇';
const LABEL_COLUMNS = 24;

/** The newest value is rightmost, and zero is a gap, so that a pause shows. */
export function sparkline(values: number[], width: number): string {
  const shown = values.slice(-Math.max(1, width));
  const most = Math.max(...shown);
  // Dividing first keeps rounding from lifting the peak above the top level.
  return shown.map((value) => LEVELS[Math.ceil(LEVELS.length * (value / most)) - 1] ?? ' ').join('');
}

const ROWS: [label: string, field: keyof Sample, format: (value: number) => string][] = [
  ['Requests', 'requestsPerSecond', (value) => `${Math.round(value)}/s`],
  ['Throughput', 'bytesPerSecond', (value) => `${formatBytes(Math.round(value))}/s`],
  ['Latency', 'latencyMs', (value) => (value === 0 ? '-' : `${value.toFixed(1)} ms`)],
];

export function Traffic({ samples, columns }: { samples: Sample[]; columns: number }): ReactElement {
  return (
    <>
      {ROWS.map(([label, field, format]) => {
        const values = samples.map((sample) => sample[field]);
        const head = `${label.padEnd(11)}${format(values.at(-1) ?? 0).padStart(LABEL_COLUMNS - 12)} `;
        return <Line key={field} text={head + sparkline(values, columns - LABEL_COLUMNS)} />;
      })}
    </>
  );
}
