/** Decides whether a node takes clients, and counts the requests that it holds. */
export interface Gate {
  /** Why clients are turned away, and where they should go. */
  refusal(): string | null;
  /** Clients should take their next request elsewhere. */
  leaving(): boolean;
  inFlight: number;
}
