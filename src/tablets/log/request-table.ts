import type { RequestId } from '../tablet.js';

/** A session is one run of one node. Far fewer than this can have requests under way at once. */
const MAX_SESSIONS = 1024;

interface Session<Result> {
  floor: number;
  results: Map<number, Result>;
}

export type RequestRows<Result> = [session: string, floor: number, results: [number, Result][]][];

/** Tells a checkpoint's first row from those of a machine, which are numbers or begin with a word. */
export function isRequestRows(row: unknown): row is RequestRows<unknown> {
  return Array.isArray(row) && row.every((session) => Array.isArray(session));
}

/** The results of requests that may still be sent again. In a tablet's logged state, they survive its moves. */
export class RequestTable<Result> {
  /** Least recently used first. */
  readonly #sessions: Map<string, Session<Result>>;

  constructor(rows: RequestRows<Result> = []) {
    this.#sessions = new Map(rows.map(([id, floor, results]) => [id, { floor, results: new Map(results) }]));
  }

  /** Calls `apply` unless the request was applied before, or its sender has given up on it. */
  once([id, sequence, floor]: RequestId, apply: () => Result): { fresh: boolean; result: Result | undefined } {
    const session = this.#sessions.get(id) ?? { floor, results: new Map<number, Result>() };
    this.#sessions.delete(id);
    this.#sessions.set(id, session);
    const [oldest] = this.#sessions.keys();
    if (oldest !== undefined && this.#sessions.size > MAX_SESSIONS) this.#sessions.delete(oldest);

    session.floor = Math.max(session.floor, floor);
    for (const known of session.results.keys()) {
      if (known >= session.floor) break;
      session.results.delete(known);
    }
    const fresh = sequence >= session.floor && !session.results.has(sequence);
    if (fresh) session.results.set(sequence, apply());
    return { fresh, result: session.results.get(sequence) };
  }

  sessionOf(id: string): Readonly<Session<Result>> | undefined {
    return this.#sessions.get(id);
  }

  rows(): RequestRows<Result> {
    return [...this.#sessions].map(([id, { floor, results }]) => [id, floor, [...results]]);
  }
}
