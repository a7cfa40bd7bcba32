const EXIT_CODES = {
  FAULT: 1,
  USAGE: 2,
  BAD_CLUSTER_FILE: 2,
  REFUSED: 3,
  UNREACHABLE: 4,
  TIMEOUT: 5,
  SPLIT_BRAIN: 6,
} as const;

export type ErrorCode = keyof typeof EXIT_CODES;

/** A failure to show to an operator: `message` is the cause, `hint` the next step. */
export class PilebridgeError extends Error {
  override readonly name = 'PilebridgeError';
  readonly exitCode: number;

  constructor(
    readonly code: ErrorCode,
    message: string,
    readonly hint: string,
  ) {
    super(message);
    this.exitCode = EXIT_CODES[code];
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Whether `error` has one of these codes, be they ours or the operating system's. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && 'code' in error && codes.includes(String(error.code));
}

/** For a value whose absence is a broken invariant. */
export function required<T>(value: T | null | undefined, what: string): T {
  if (value === undefined || value === null) throw new Error(`Broken invariant: no ${what}`);
  return value;
}

/** Formats count from 1, and each release reads all that came before it. */
export function checkFormat(what: string, found: unknown, supported: number): void {
  if (typeof found === 'number' && Number.isInteger(found) && found >= 1 && found <= supported) return;
  if (typeof found === 'number' && found > supported) {
    throw new PilebridgeError(
      'REFUSED',
      `${what} has format ${found}, and this release reads format ${supported}.`,
      'Upgrade pilebridge on this host.',
    );
  }
  throw new PilebridgeError('FAULT', `${what} is not in a pilebridge format.`, 'Check what else writes there.');
}
