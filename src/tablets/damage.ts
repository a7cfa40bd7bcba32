import { counted, listed } from '../runtime/text.js';

/** How many of a tablet's lost keys or ranges a report names. */
export const MAX_REPORTED = 20;

/** How the description of damage begins if the tablet does not run. */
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
