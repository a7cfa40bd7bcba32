import { spawn } from 'node:child_process';
import type { ClusterSpec } from '../../config/schema.js';
import type { EtcdQuorums } from '../../distconf/quorums.js';
import { backoffMs, systemClock as clock } from '../../runtime/clock.js';
import { hasCode, messageOf, PilebridgeError } from '../../runtime/errors.js';
import { systemRandom as random } from '../../runtime/random.js';
import { childRuntime, type Logger, SILENT } from '../../runtime/runtime.js';
import { formatDuration } from '../../runtime/units.js';
import type { Role } from './role.js';
import { RoleWatcher } from './role-watcher.js';

const DEFAULT_TIMEOUT_MS = 300_000;
/** From SIGTERM to SIGKILL. */
const KILL_MS = 5000;
const [FIRST_RETRY_MS, LAST_RETRY_MS] = [1000, 30_000];
const IDLE_MS = 60_000;

export interface HookOptions {
  /** For one call. Default: 5 minutes. */
  timeoutMs?: number | undefined;
  signal?: AbortSignal | undefined;
  /** Hears why an etcd does not answer. */
  log?: Logger | undefined;
}

export interface HookCall {
  time: string;
  pile: string;
  role: Role;
  /** Null if the program exited with 0. Otherwise it is called again. */
  failure: string | null;
}

/**
 * Returns how the program failed, or null. It gets a process group of its own, which is ended if the call is cut short.
 * It gets no pipes either, so a service that it leaves running keeps nobody waiting.
 */
function call(program: string, role: Role, timeoutMs: number, signal: AbortSignal): Promise<string | null> {
  return new Promise((resolve, reject) => {
    const child = spawn(program, [role], { stdio: ['ignore', 2, 2], detached: true });
    const signalGroup = (name: NodeJS.Signals): void => {
      try {
        if (child.pid !== undefined) process.kill(-child.pid, name);
      } catch (error) {
        if (!hasCode(error, 'ESRCH', 'EPERM')) throw error;
      }
    };
    let cut: string | null = null;
    const cutShort = (why: string): void => {
      cut ??= why;
      signalGroup('SIGTERM');
      timers.push(clock.after(KILL_MS, () => signalGroup('SIGKILL')));
    };
    const timers = [clock.after(timeoutMs, () => cutShort(`it did not end within ${formatDuration(timeoutMs)}`))];
    const onAbort = (): void => cutShort('the hook was stopped');
    const end = (): void => {
      for (const cancel of timers) cancel();
      signal.removeEventListener('abort', onAbort);
    };
    signal.addEventListener('abort', onAbort);
    child.on('error', (error) => {
      end();
      reject(error);
    });
    child.on('exit', (code, killer) => {
      end();
      // What is left of a call must not run beside the next.
      if (cut !== null) signalGroup('SIGKILL');
      resolve(cut ?? (code === 0 ? null : killer ? `it was killed by ${killer}` : `it exited with ${code ?? ''}`));
    });
  });
}

/**
 * Calls a program with a pile's role, at the start and after each change, and yields each call when it has ended. Calls
 * are serial, so roles that come and go during one are skipped. A call that fails is repeated until the role changes.
 */
export async function* runHook(
  spec: ClusterSpec,
  quorums: EtcdQuorums,
  {
    pile,
    program,
    timeoutMs = DEFAULT_TIMEOUT_MS,
    signal,
    log = SILENT,
  }: HookOptions & { pile: string; program: string },
): AsyncGenerator<HookCall> {
  const crashes: unknown[] = [];
  const crash = (error: unknown): void => runtime.stop(crashes.push(error));
  const runtime = childRuntime({ clock, random, log, signal: signal ?? new AbortController().signal, crash });
  const watcher = new RoleWatcher(runtime, spec, quorums, pile);
  runtime.signal.addEventListener('abort', () => watcher.changes.notify());
  let changes = 0;
  watcher.changes.subscribe(() => (changes += 1));
  try {
    let hasRun = false;
    for (let [calledAt, failures] = [0, 0]; !runtime.signal.aborted;) {
      const { role } = watcher;
      if (role === null || (calledAt === changes && failures === 0)) {
        await watcher.changes.next(clock, IDLE_MS);
        continue;
      }
      if (calledAt !== changes) failures = 0;
      calledAt = changes;
      const failure = await call(program, role, timeoutMs, runtime.signal).catch((error: unknown) => {
        // Later, the file may only be in the middle of being replaced.
        if (hasRun || !hasCode(error, 'ENOENT', 'EACCES', 'ENOTDIR')) return messageOf(error);
        const hint = 'Name a file that may be executed. No shell is used, so put any arguments into a script.';
        throw new PilebridgeError('USAGE', `Cannot run "${program}": ${messageOf(error)}.`, hint);
      });
      hasRun = true;
      yield { time: new Date(clock.wallMs()).toISOString(), pile, role, failure };
      failures = failure === null ? 0 : failures + 1;
      if (failures > 0 && calledAt === changes)
        await watcher.changes.next(clock, backoffMs(failures - 1, FIRST_RETRY_MS, LAST_RETRY_MS));
    }
    if (crashes.length > 0) throw crashes[0];
  } finally {
    runtime.stop();
  }
}
