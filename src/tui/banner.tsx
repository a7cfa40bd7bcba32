import { Box } from 'ink';
import type { ReactElement } from 'react';
import type { Overview } from '../operator/health/monitor.js';
import { Line } from './line.js';

const TITLES = { degraded: 'DEGRADED', unavailable: 'SERVICE PAUSED', 'split-brain': 'SPLIT BRAIN' };

/** What is wrong and what to type next. The first problem and the next step are never cut. */
export function Banner({
  overview: { status, error },
  problemRows,
}: {
  overview: Overview;
  problemRows: number;
}): ReactElement | null {
  const health = status?.health ?? 'ok';
  const title = error
    ? status
      ? 'STALE, the last state seen is shown'
      : 'NO STATUS'
    : health !== 'ok' && TITLES[health];
  if (!title) return null;
  const [first = '', ...others] = error ? [error.message] : (status?.problems ?? []);
  const next = error ? error.hint : status?.next;
  const hidden = others.length - problemRows;
  return (
    <Box flexDirection="column" flexShrink={0}>
      <Line
        text={`!! ${title}: ${first.replace(/^(Service is paused, because|Split brain:) /, '')}`}
        wrap="wrap"
        bold
        color={title === TITLES.degraded ? 'yellow' : 'red'}
      />
      {others.slice(0, problemRows).map((problem, index) => (
        <Line
          key={index}
          text={`   ${index === problemRows - 1 && hidden > 0 ? `[1 of ${hidden + 1}] ` : ''}${problem}`}
        />
      ))}
      {next && <Line text={`Next: ${next}`} wrap="wrap" bold color="cyan" />}
    </Box>
  );
}
