import { type Snapshot, snapshotsOf, type Tree } from './tree.js';

/** A schedule that has missed its turn by this much, and by a whole period, is reported. */
const OVERDUE_MS = 60_000;

const takenBySchedule = (tree: Tree): Snapshot[] =>
  snapshotsOf(tree).filter(({ scheduled, pending }) => scheduled && !pending);

/** Turns are counted from 1970, so they do not drift, and a clock that is set back costs none. */
export function isDue(tree: Tree, nowMs: number): boolean {
  const [{ schedule }, last] = [tree, takenBySchedule(tree).at(-1)];
  if (!schedule) return false;
  return !last || Math.floor(nowMs / schedule.everyMs) !== Math.floor(last.createdMs / schedule.everyMs);
}

export function isOverdue(tree: Tree, nowMs: number): boolean {
  const [{ schedule }, last] = [tree, takenBySchedule(tree).at(-1)];
  return !!schedule && nowMs - Math.max(schedule.sinceMs, last?.createdMs ?? 0) > 2 * schedule.everyMs + OVERDUE_MS;
}

/** The schedule's oldest snapshots beyond its count. They go by their order, never by a clock. */
export function surplusOf(tree: Tree): Snapshot[] {
  return tree.schedule ? takenBySchedule(tree).slice(0, -tree.schedule.keep) : [];
}
