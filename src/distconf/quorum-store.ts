export interface Versioned {
  value: string | null;
  /** Changes with every write of the key. 0 while it is absent. */
  revision: bigint;
}

export interface KeyRange {
  from: string;
  /** Not included. */
  to: string;
}

export interface Transaction {
  guard: { key: string; revision: bigint };
  puts: [key: string, value: string][];
  remove?: KeyRange;
}

/** One etcd cluster, or its stand-in. A call that gets no answer in time throws the fault UNREACHABLE. */
export interface QuorumStore {
  get(key: string, timeoutMs: number): Promise<Versioned>;
  list(range: KeyRange, timeoutMs: number): Promise<string[]>;
  /** False may also mean that it was applied and the reply was lost, so the caller reads again. */
  transact(transaction: Transaction, timeoutMs: number): Promise<boolean>;
  /** A signal to read again. It may come for no reason, and it may be missed. */
  watch(onChange: () => void, signal: AbortSignal): void;
  close(): void;
}
