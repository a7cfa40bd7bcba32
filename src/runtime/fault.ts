export type FaultCode =
  /** The request's fence is not the one that the disk has adopted. */
  | 'RACE'
  /** A newer generation of the tablet has started. `generation` is the highest blocked one. */
  | 'BLOCKED'
  | 'UNREACHABLE'
  | 'NO_SPACE'
  | 'CORRUPT'
  /** The tablet does not run on the node that was asked. */
  | 'NOT_HERE'
  /** The tablet misses blobs, and stays stopped. */
  | 'DAMAGED'
  /** The file of a volume's replica is not there. */
  | 'MISSING'
  /** The tablet has been deleted. */
  | 'GONE'
  /** The snapshot has been deleted. */
  | 'DELETED'
  /** The request's connection to a volume is not of its newest session. */
  | 'FENCED'
  /** The wait ran out. A write may or may not have been applied. */
  | 'TIMEOUT'
  | 'STOPPED'
  | 'INVALID'
  | 'INTERNAL';

/** An expected failure on the data path. It crosses the interconnect unchanged. */
export class Fault extends Error {
  override readonly name = 'Fault';

  constructor(
    readonly code: FaultCode,
    message: string,
    readonly generation = 0,
  ) {
    super(message);
  }
}

export function isFault(error: unknown, ...codes: FaultCode[]): error is Fault {
  return error instanceof Fault && (codes.length === 0 || codes.includes(error.code));
}
