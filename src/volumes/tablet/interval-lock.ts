import { inLayer, overlap, rowOf, type Span } from '../geometry.js';

interface Claim {
  spans: Span[];
  shared: boolean;
  /** Null once it holds the lock. */
  grant: (() => void) | null;
}

function conflict(left: Claim, right: Claim): boolean {
  if (left.shared && right.shared) return false;
  for (const one of left.spans) for (const other of right.spans) if (overlap(one, other)) return true;
  return false;
}

/**
 * Locks ranges of blocks, in all layers at once, in the order asked. A claim that still waits holds back later ones too,
 * so none starves.
 */
export class IntervalLock {
  readonly #claims = new Map<number, Claim[]>();

  /** The spans are of one row. They are claimed at one instant, so two claims never wait for each other. */
  async hold<T>(spans: Span[], mode: 'shared' | 'exclusive', work: () => Promise<T>): Promise<T> {
    const row = rowOf(inLayer(0, spans[0]?.region ?? 0));
    const claims = this.#claims.get(row) ?? [];
    const claim: Claim = { spans, shared: mode === 'shared', grant: null };
    const blocked = claims.some((earlier) => conflict(earlier, claim));
    claims.push(claim);
    this.#claims.set(row, claims);
    if (blocked) await new Promise<void>((resolve) => (claim.grant = resolve));
    try {
      return await work();
    } finally {
      claims.splice(claims.indexOf(claim), 1);
      if (claims.length === 0) this.#claims.delete(row);
      for (const [index, waiting] of claims.entries()) {
        if (
          !waiting.grant ||
          !conflict(waiting, claim) ||
          claims.some((earlier, at) => at < index && conflict(earlier, waiting))
        )
          continue;
        waiting.grant();
        waiting.grant = null;
      }
    }
  }
}
