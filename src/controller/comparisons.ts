import { Pacer } from '../copy/pacer.js';
import type { CopyControl } from '../distconf/config.js';
import type { Comparison } from '../distconf/quorum.js';
import { isLeading, stateOf } from '../piles/states.js';
import { GroupVerify } from '../proxyproxy/verifier.js';
import type { Notifier } from '../runtime/notifier.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import { MiB } from '../runtime/units.js';
import type { ControllerContext } from './context.js';
import type { Job, Jobs } from './jobs.js';
import { withVolumes } from './volume-passes.js';

const REVIEW_MS = 5000;
const HINT_TIMEOUT_MS = 1000;
const MAX_DETAILS = 20;
const SCRUB_BYTES_PER_SECOND = 8 * MiB;

type Kind = 'verify' | 'scrub';

/** On the leading controller: runs the verify that an operator asked for in etcd, and the scrub when it is due. */
export class Comparisons {
  readonly #running = new Map<Kind, Job<GroupVerify>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly context: ControllerContext,
    private readonly jobs: Jobs,
    etcdChanges: Notifier,
  ) {
    const everyMs = Math.min(REVIEW_MS, context.settings.scrubInterval);
    startRoutine(runtime, {
      name: 'verify and scrub',
      everyMs,
      on: [etcdChanges, jobs.ends],
      round: () => this.#review(),
    });
  }

  async #review(): Promise<void> {
    const { bridge, distconf, settings } = this.context;
    const { clock, random } = this.runtime;
    if (!isLeading(stateOf(bridge.config().piles, bridge.pile))) {
      for (const running of this.#running.values()) running.stop();
      this.#running.clear();
      return;
    }
    const quorum = distconf.quorums.get(bridge.pile);
    const verify = await quorum.readHint('verify', HINT_TIMEOUT_MS);
    const verified = verify.value && this.#follow('verify', verify.value, verify.value.repair);
    if (verify.value && verified)
      await quorum.swapHint('verify', verify.revision, { ...verify.value, result: verified }, HINT_TIMEOUT_MS);

    const { value: scrub, revision } = await quorum.readHint('scrub', HINT_TIMEOUT_MS);
    // The first is due one interval after the pile first leads.
    const result = scrub ? this.#follow('scrub', scrub, true) : this.#resultOf(null);
    const due = scrub?.result && Math.abs(clock.wallMs() - Date.parse(scrub.result.time)) >= settings.scrubInterval;
    if (result || due) await quorum.swapHint('scrub', revision, { id: random.id(), result }, HINT_TIMEOUT_MS);
  }

  /** Returns the result once there is one to store. */
  #follow(kind: Kind, { id, result }: Comparison, repair: boolean): Comparison['result'] {
    const { bridge } = this.context;
    const running = this.#running.get(kind);
    if (result === null && running?.info.id === id) return running.done ? this.#resultOf(running) : null;
    running?.stop();
    this.#running.delete(kind);
    if (result) return null;
    // An operator waits for a verify, so only its priority holds it back.
    const control = (): CopyControl =>
      kind === 'scrub'
        ? { state: bridge.config().copy.state, bytesPerSecond: SCRUB_BYTES_PER_SECOND, priority: 'low' }
        : { state: 'running', bytesPerSecond: null, priority: bridge.config().copy.priority };
    const streams = bridge.config().groups.map((group) => {
      const stream = withVolumes(
        new GroupVerify(bridge, group.id, { kind, job: id }, repair),
        this.jobs.volumes.verify(group.id, repair),
      );
      stream.passes.push(this.jobs.tablets.inspect(group.id, repair));
      return stream;
    });
    this.#running.set(
      kind,
      this.jobs.start(
        { kind, pile: bridge.pile, subject: 'all piles', id },
        streams,
        new Pacer(control, this.jobs.hasClients),
      ),
    );
    return null;
  }

  #resultOf(running: Job<GroupVerify> | null): NonNullable<Comparison['result']> {
    const { copiedBytes = 0, faults = 0, mended = 0, unchecked = 0, named = [] } = running?.job.progress ?? {};
    const time = new Date(this.runtime.clock.wallMs()).toISOString();
    return {
      time,
      checkedBytes: copiedBytes,
      mismatches: faults,
      repaired: mended,
      unchecked,
      details: [...new Set(named)].slice(0, MAX_DETAILS),
    };
  }
}
