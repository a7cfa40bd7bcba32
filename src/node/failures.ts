import { isOutOfSpace } from '../disk/engine/space-guard.js';
import { systemClock } from '../runtime/clock.js';
import { descriptors, isOutOfFiles } from '../runtime/descriptors.js';
import { hasCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import { isDenied } from '../runtime/files.js';
import type { Logger } from '../runtime/runtime.js';

const SIGNALS = { SIGBUS: 7, SIGSEGV: 11 };
const REPEAT_MS = 60_000;
const RAISE_LIMIT = 'Raise its limit (LimitNOFILE, or ulimit -n), then start it again.';

/** Gives an error of the operating system that stops a node its cause and next step. Any other is returned as it is. */
export function explainFailure(error: unknown, dataDir: string): unknown {
  const fault = (cause: string, hint: string): PilebridgeError =>
    new PilebridgeError('FAULT', `${cause}: ${messageOf(error)}.`, hint);
  const recovers = 'then start the node again. It recovers as after a power loss.';
  if (isOutOfFiles(error)) return fault('The node has run out of open files', RAISE_LIMIT);
  if (isDenied(error))
    return fault(
      `The node may not write to ${dataDir}`,
      `Check the owner and mode of its files, "lsattr", and whether its file system has turned read-only, ${recovers}`,
    );
  if (/^f(data)?sync$/.test((error as NodeJS.ErrnoException).syscall ?? ''))
    return fault(`The drive of ${dataDir} failed a sync`, `Check the drive and the space under it, ${recovers}`);
  if (isOutOfSpace(error))
    return fault(
      `The file system of ${dataDir} is full`,
      'Free space on it, but delete nothing in the data folder, then start the node again.',
    );
  if (hasCode(error, 'EIO', '5')) return fault(`The drive of ${dataDir} failed`, `Check the drive, ${recovers}`);
  return error;
}

export function logScarceDescriptors(log: Logger): void {
  let loggedMs = -Infinity;
  descriptors.scarce.subscribe(() => {
    if (systemClock.monotonicMs() - loggedMs < REPEAT_MS) return;
    loggedMs = systemClock.monotonicMs();
    log.error({ hint: RAISE_LIMIT }, 'the node is out of open files; its disk waits until connections close');
  });
}

/**
 * LMDB maps its file, so one that is cut, changed or unreadable under a running node shows as a signal. Node cannot
 * handle those, and would die without a word.
 */
export async function reportMemoryFaults(log: Logger, dataDir: string): Promise<void> {
  if (process.platform !== 'linux') return;
  const { default: koffi } = await import('koffi');
  const libc = koffi.load(null);
  const handler = koffi.pointer(koffi.proto('void SignalHandler(int)'));
  const [install, exit] = [libc.func('signal', 'void *', ['int', handler]), libc.func('void _exit(int)')];
  for (const [signal, number] of Object.entries(SIGNALS)) {
    const report = (): void => {
      const hint = 'Check the drive, then start the node again. It checks the index and mends it.';
      log.error(
        { signal, hint },
        `the node stops on a memory fault, most likely from damage to index.mdb in ${dataDir}`,
      );
      exit(1);
    };
    install(number, koffi.register(report, handler));
  }
}
