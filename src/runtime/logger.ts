import { destination, pino, stdTimeFunctions } from 'pino';
import type { Logger } from './runtime.js';
import { ignore } from './tasks.js';

/** Writes JSON lines to stderr. A log that cannot be written, as on a full disk, does not stop the process. */
export function stderrLogger(level: string, base: object): Logger {
  return pino(
    { level, base, timestamp: stdTimeFunctions.isoTime, formatters: { level: (label) => ({ level: label }) } },
    destination({ fd: 2, sync: true, maxLength: 1 << 20 }).on('error', ignore),
  );
}
