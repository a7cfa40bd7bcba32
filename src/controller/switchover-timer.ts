import type { ClusterConfig } from '../distconf/config.js';
import { refuse } from '../piles/operations.js';
import { leaderOf } from '../piles/states.js';
import type { Clock } from '../runtime/clock.js';
import { formatDuration } from '../runtime/units.js';
import { type Decision, maintain } from './next-step.js';

/** A switchover was scheduled for a quiet hour, and must not surprise anyone after it. */
const MOST_LATE_MS = 60_000;
const TOO_LATE = `No controller could start it within ${formatDuration(MOST_LATE_MS)} of its time.`;

/**
 * Starts the switchover that the config schedules, once. The commit that starts it also removes it. One that is refused,
 * or too late, is marked as missed instead, and never tried again.
 */
export class SwitchoverTimer {
  /** Whatever refused the switchover may keep the mark from being committed for a while too. */
  #refused: { configId: string; cause: string } | null = null;

  constructor(private readonly clock: Clock) {}

  due(config: ClusterConfig): Decision | null {
    const { scheduled } = config;
    if (!scheduled || scheduled.missed !== null) return null;
    const { newPrimary, at, actor } = scheduled;
    const lateMs = (): number => this.clock.wallMs() - Date.parse(at);
    if (lateMs() < 0) return null;
    const subject = `the switchover to pile ${newPrimary} that ${actor} scheduled`;
    const remove = (draft: ClusterConfig): void => {
      delete draft.scheduled;
    };
    if (leaderOf(config.piles) === newPrimary) return maintain(`${subject} has nothing to do`, remove);
    const missed = this.#refused?.configId === config.id ? this.#refused.cause : lateMs() > MOST_LATE_MS && TOO_LATE;
    if (missed)
      return maintain(`${subject} was missed. ${missed}`, (draft) => (draft.scheduled = { ...scheduled, missed }));
    return {
      operation: { kind: 'switchover', newPrimary },
      reason: subject,
      amend: remove,
      onPlan() {
        // The process may have been frozen since, or its clock set.
        if (Math.abs(lateMs()) > MOST_LATE_MS) throw refuse(TOO_LATE, 'Schedule it again.');
      },
      onRefusal: ({ message }) => (this.#refused = { configId: config.id, cause: message }),
    };
  }
}
