import { setMaxListeners } from 'node:events';
import type { Clock } from './clock.js';
import { messageOf, PilebridgeError } from './errors.js';
import { isFault } from './fault.js';
import { Notifier } from './notifier.js';
import type { Random } from './random.js';
import { ignore } from './tasks.js';

export type Logger = Record<'debug' | 'info' | 'warn' | 'error', (fields: object, message: string) => void>;

export const SILENT: Logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };

/** What every service of a node is given instead of globals, so that it can run in a simulation. */
export interface Runtime {
  clock: Clock;
  random: Random;
  log: Logger;
  /** Aborts when the service stops, and owns its timers. */
  signal: AbortSignal;
  /** Stops the node, for a broken invariant or a failed fsync. */
  crash: (error: unknown) => void;
}

/** A runtime for a service that may stop before its parent. */
export function childRuntime(parent: Runtime): Runtime & { stop: (reason?: unknown) => void } {
  const controller = new AbortController();
  const follow = (): void => stop(parent.signal.reason);
  const stop = (reason?: unknown): void => {
    parent.signal.removeEventListener('abort', follow);
    controller.abort(reason);
  };
  setMaxListeners(0, controller.signal);
  if (parent.signal.aborted) follow();
  else parent.signal.addEventListener('abort', follow);
  return { ...parent, signal: controller.signal, stop };
}

export interface Routine {
  name: string;
  everyMs: number;
  /** Each of these starts the next round at once. */
  on?: Notifier[];
  round: () => Promise<void> | void;
}

const BEAT_MS = 250;

/** Rounds that start at the same instants share a wake-up, which is most of what an idle node costs. */
function ontoBeat(nowMs: number, everyMs: number): number {
  return everyMs % BEAT_MS === 0 ? BEAT_MS * Math.round((nowMs + everyMs) / BEAT_MS) - nowMs : everyMs;
}

/** Returns a function that keeps one service running for each of the keys that it was last given. */
export function serviceForEach(
  runtime: Runtime,
  start: (key: string, runtime: Runtime) => void,
): (keys: string[]) => void {
  const stops = new Map<string, () => void>();
  return (keys) => {
    for (const [key, stop] of stops) if (!keys.includes(key) && stops.delete(key)) stop();
    for (const key of keys) {
      if (stops.has(key)) continue;
      const child = childRuntime(runtime);
      stops.set(key, child.stop);
      start(key, child);
    }
  };
}

/** Repeats a round until the service stops. An expected failure is logged once; any other stops the node. */
export function startRoutine(runtime: Runtime, { name, everyMs, on = [], round }: Routine): void {
  const { clock, signal } = runtime;
  const wake = new Notifier();
  let pokes = 0;
  const poke = (): void => {
    pokes += 1;
    wake.notify();
  };
  const subscriptions = on.map((notifier) => notifier.subscribe(poke));
  signal.addEventListener('abort', poke, { once: true });

  const loop = async (): Promise<void> => {
    let lastFailure = '';
    // The caller may still be in its constructor.
    await Promise.resolve();
    while (!signal.aborted) {
      const pokesBefore = pokes;
      try {
        await round();
        lastFailure = '';
      } catch (error) {
        if (!isFault(error) && !(error instanceof PilebridgeError)) throw error;
        const cause = messageOf(error);
        if (cause !== lastFailure && !isFault(error, 'STOPPED')) runtime.log.warn({ cause }, `${name} failed`);
        lastFailure = cause;
      }
      if (pokes === pokesBefore) await wake.next(clock, ontoBeat(clock.monotonicMs(), everyMs));
      else await new Promise<void>((resolve) => clock.defer(resolve));
    }
  };
  loop()
    .catch((error: unknown) => {
      if (!signal.aborted) runtime.crash(error);
    })
    .finally(() => subscriptions.forEach((unsubscribe) => unsubscribe()))
    .catch(runtime.crash);
}
