import { requireHighestLevel } from '../../distconf/level.js';
import { refuse } from '../../piles/operations.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { parseDurationMs } from '../../runtime/units.js';
import type { Reports } from '../nodes/reports.js';
import type { Edit } from './edits.js';

const MOST_AHEAD_DAYS = 366;
const ISO_TIME = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d(?::?\d\d)?)$/i;

/** Reads an ISO time with its zone, or a delay from `nowMs`. A time without a zone would mean another on each host. */
export function parseTime(text: string, nowMs: number): Date {
  const delayMs = parseDurationMs(text);
  if (delayMs !== null) return new Date(nowMs + delayMs);
  const [, day = '', time = '', zone = ''] = ISO_TIME.exec(text.trim()) ?? [];
  const offset = zone.length === 1 ? 'Z' : `${zone.slice(0, 3)}:${zone.slice(3).replace(':', '') || '00'}`;
  const at = new Date(`${day}T${time}${offset}`);
  // JavaScript takes 30 February for a day in March.
  if (day !== '' && !Number.isNaN(at.getTime()) && new Date(day).toISOString().startsWith(day)) return at;
  throw new PilebridgeError(
    'USAGE',
    `"${text}" is not a time.`,
    'Give it with its zone, as in 2030-01-31T02:00Z or 2030-01-31T03:00+01:00, or as a delay, such as 30min.',
  );
}

export function checkAhead(at: Date, nowMs: number): void {
  const aheadMs = at.getTime() - nowMs;
  if (aheadMs > 0 && aheadMs <= MOST_AHEAD_DAYS * 24 * 3_600_000) return;
  throw new PilebridgeError(
    'USAGE',
    aheadMs <= 0 ? `${at.toISOString()} has passed.` : `The time is over ${MOST_AHEAD_DAYS} days ahead.`,
    `It is ${new Date(nowMs).toISOString()} now. Leave out --at to switch over at once.`,
  );
}

export function scheduling(newPrimary: string, time: Date, actor: string, reports: Reports): Edit {
  const at = time.toISOString();
  return (draft) => {
    requireHighestLevel(draft, reports, 'Scheduling a switchover');
    const before = draft.scheduled?.missed === null ? draft.scheduled : null;
    if (before?.newPrimary === newPrimary && before.at === at) return [];
    draft.scheduled = { newPrimary, at, actor, missed: null };
    const replaced = before ? `, instead of to pile ${before.newPrimary} at ${before.at}` : '';
    return [`Switch over to pile ${newPrimary} at ${at}${replaced}`];
  };
}

export function unscheduling(newPrimary: string | undefined): Edit {
  return (draft) => {
    const { scheduled } = draft;
    if (!scheduled) return [];
    if (newPrimary !== undefined && newPrimary !== scheduled.newPrimary)
      throw refuse(`The scheduled switchover is to pile ${scheduled.newPrimary}.`, 'Leave out --new-primary.');
    delete draft.scheduled;
    return [`Drop the switchover to pile ${scheduled.newPrimary} at ${scheduled.at}`];
  };
}
