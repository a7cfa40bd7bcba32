import { backoffMs } from '../runtime/clock.js';
import { messageOf } from '../runtime/errors.js';
import { Fault, isFault } from '../runtime/fault.js';
import type { Notifier } from '../runtime/notifier.js';
import { ignore } from '../runtime/tasks.js';
import type { Availability } from './availability.js';
import type { Member } from './members.js';

export interface PollContext {
  availability: Availability;
  /** Whether this node is still on the config that the fence is from. */
  isCurrent(): boolean;
  changes: Notifier;
  /** The group's pile is rejoining, and has a stage to come that closes its gaps. */
  catchingUp: boolean;
}

export type Answers<T> = Map<Member, T>;

export interface Question<T> {
  /** In the order in which they are to be asked. */
  members: Member[];
  /** How many are asked at first. By default, all that are not known to be away. */
  atOnce?: number;
  ask: (member: Member) => Promise<T>;
  /** Ends the poll early. Without it, every disk that answers in time is heard. */
  enough?: (answers: Answers<T>) => boolean;
  /** The poll fails unless this comes to hold. It waits for that as long as any disk may yet answer. */
  quorum: (answers: Answers<T>) => boolean;
  /** Whether a disk's failure ends the poll, whatever the others say. BLOCKED always does. */
  fatal?: (error: Fault, member: Member) => boolean;
}

function noQuorum(failures: [Member, Fault][]): Fault {
  const telling = (code: string): [Member, Fault] | undefined => failures.find(([, error]) => error.code === code);
  const [member, error] = telling('NO_SPACE') ?? telling('RACE') ?? failures[0] ?? [];
  const code = error?.code === 'NO_SPACE' || error?.code === 'RACE' ? error.code : 'UNREACHABLE';
  return new Fault(
    code,
    `a group has no quorum: ${member ? `on node ${member.node}, ${messageOf(error)}` : 'its disks are being rebuilt'}`,
  );
}

/**
 * Puts one question to a group's disks. A disk gets the lag timeout to answer, and is shunned if the rest do without
 * it.
 */
export async function poll<T>(context: PollContext, question: Question<T>): Promise<Answers<T>> {
  const { availability } = context;
  const { clock, lagTimeoutMs } = availability;
  const answers: Answers<T> = new Map();
  const failures: [Member, Fault][] = [];
  const fatal: unknown[] = [];
  const pending = new Set<Member>();
  /** The disks that had not answered when their time was up. */
  const late = new Set<Member>();
  const state = { over: false, wake: ignore, cancel: ignore };
  const isOver = (): boolean => state.over;
  let unasked = question.members;

  // A disk that is a moment behind on the config must not be marked as lagging.
  const ask = async (member: Member): Promise<void> => {
    for (let attempt = 0; ; attempt++) {
      try {
        const answer = await question.ask(member);
        late.delete(member);
        if (!state.over) answers.set(member, answer);
        return;
      } catch (error) {
        if (!isFault(error)) return void fatal.push(error);
        const stale = error.code === 'RACE' && !context.isCurrent();
        if (stale || error.code === 'BLOCKED' || error.code === 'INVALID' || question.fatal?.(error, member))
          return void fatal.push(error);
        if (error.code !== 'RACE' || state.over || late.has(member)) return void failures.push([member, error]);
        await context.changes.next(clock, backoffMs(attempt, 5, 100));
        if (isOver()) return;
      }
    }
  };
  const launch = (wave: Member[]): void => {
    unasked = unasked.filter((member) => !wave.includes(member));
    for (const member of wave) {
      pending.add(member);
      void ask(member).then(() => {
        pending.delete(member);
        state.wake();
      });
    }
    state.cancel();
    state.cancel = clock.after(lagTimeoutMs, () => {
      for (const member of pending) late.add(member);
      state.wake();
    });
  };
  const present = (): Member[] => unasked.filter(({ node }) => !availability.skips(node));

  launch(question.atOnce === undefined ? present() : unasked.slice(0, question.atOnce));
  try {
    for (;;) {
      if (fatal.length > 0) throw fatal[0];
      if (question.enough?.(answers) && question.quorum(answers)) break;
      if ([...pending].every((member) => late.has(member))) {
        const hasQuorum = question.quorum(answers);
        // With a quorum, a write does not ask a disk that it skipped: the others have noted that the disk missed it.
        const more = hasQuorum ? (question.enough ? present() : []) : present().length > 0 ? present() : unasked;
        if (more.length > 0) launch(more);
        else if (hasQuorum) break;
        else {
          for (const { node } of pending) availability.shun(node);
          // A slow disk is waited for, unless one that has failed may be back, or the group has changed.
          if (pending.size === 0 || failures.length > 0) throw noQuorum(failures);
          if (!context.isCurrent()) throw new Fault('RACE', 'the config has changed');
          launch([]);
        }
      }
      await new Promise<void>((resolve) => (state.wake = resolve));
    }
  } finally {
    state.over = true;
    state.cancel();
  }
  for (const { node } of late) availability.shun(node);
  return answers;
}
