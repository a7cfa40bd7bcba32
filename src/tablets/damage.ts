import { counted, listed } from '../runtime/text.js';

/** Of what a tablet has lost, reports name this many. */
export const MAX_REPORTED = 20;

/** Begins the damage of a tablet that does not run. */
export const STOPPED = 'it is stopped';

/** The first keys or ranges that cannot be read, and how many are known. */
export interface Lost {
  first: string[];
  count: number;
}

export const lostOf = (names: string[]): Lost => ({ first: names.slice(0, MAX_REPORTED), count: names.length });

export function describeLost({ first, count }: Lost): string | null {
  if (count === 0) return null;
  const more = count > first.length ? [counted(count - first.length, 'other')] : [];
  return `no sound copy is left of ${listed([...first, ...more])}`;
}
