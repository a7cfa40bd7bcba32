import type { Bridge } from '../proxyproxy/view.js';
import { required } from '../runtime/errors.js';
import { childRuntime, type Runtime } from '../runtime/runtime.js';
import type { TabletKind } from './kind.js';
import { Channels } from './log/channels.js';
import { LogReader } from './log/recovery.js';
import { type AnyState, TabletState } from './log/state.js';
import type { TabletRecord } from './tablet.js';

interface Follower {
  reader: LogReader<AnyState>;
  state: Promise<AnyState | null>;
  reading: boolean;
  stop: () => void;
}

/** The states of large tablets that run in another pile, kept nearly current so that a failover need not read them. */
export class Standbys {
  readonly #followers = new Map<number, Follower>();

  constructor(
    private readonly runtime: Runtime,
    private readonly bridge: Bridge,
    private readonly kindOf: (record: TabletRecord) => TabletKind,
  ) {}

  /** Reads on in these tablets' logs, and forgets all others. */
  follow(records: TabletRecord[]): void {
    for (const tablet of this.#followers.keys()) if (!records.some(({ id }) => id === tablet)) void this.take(tablet);
    for (const record of records) {
      const follower = this.#followers.get(record.id) ?? this.#start(record);
      if (follower.reading) continue;
      follower.reading = true;
      follower.state = follower.state
        .then((state) => follower.reader.read(state))
        .catch(() => null)
        .finally(() => (follower.reading = false));
    }
  }

  /** Ends a tablet's standby and hands over its state, once any read that is under way has ended. */
  async take(tablet: number): Promise<AnyState | null> {
    const follower = this.#followers.get(tablet);
    this.#followers.delete(tablet);
    return (await follower?.state.finally(follower.stop)) ?? null;
  }

  #start(record: TabletRecord): Follower {
    const runtime = childRuntime(this.runtime);
    const reader = new LogReader<AnyState>(
      runtime.clock,
      new Channels(runtime, this.bridge, record),
      null,
      () => new TabletState(required(this.kindOf(record).newStandby, 'standby')()),
    );
    const follower = { reader, state: Promise.resolve(null), reading: false, stop: () => runtime.stop() };
    this.#followers.set(record.id, follower);
    return follower;
  }
}
