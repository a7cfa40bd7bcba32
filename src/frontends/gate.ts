/** Decides whether a node takes clients, and counts the requests that it holds. */
export interface Gate {
  /** Why clients are turned away, and where they should go. */
  refusal(): string | null;
  /** Clients should take their next request elsewhere. */
  leaving(): boolean;
  /** The pile is disconnected, so the requests that the node holds cannot end. */
  stranded(): boolean;
  inFlight: number;
}
