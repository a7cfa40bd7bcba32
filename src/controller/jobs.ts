import { CopyJob, type Stream } from '../copy/copy-job.js';
import { Pacer } from '../copy/pacer.js';
import type { JobEvent } from '../distconf/quorum.js';
import { isFault } from '../runtime/fault.js';
import { Notifier } from '../runtime/notifier.js';
import { childRuntime, type Runtime, startRoutine } from '../runtime/runtime.js';
import type { ControllerContext } from './context.js';
import type { JobInfo, JobReport } from './job-report.js';
import { TabletPasses } from './tablet-passes.js';
import { VolumePasses } from './volume-passes.js';

const MAX_ENDED = 20;
const MAX_EVENTS = 200;
/** All events are one value in etcd, and keys may be long. */
const MAX_DETAIL_LENGTH = 1000;
const RECORD_MS = 1000;

interface Running {
  info: JobInfo;
  job: CopyJob;
  pacer: Pacer;
  stop: () => void;
  done: boolean;
  /** The state that the recorded events last gave the job. */
  state: JobReport['state'];
}

export interface Job<S extends Stream> {
  readonly info: JobInfo;
  readonly job: CopyJob<S>;
  readonly done: boolean;
  stop(): void;
}

/** A schedule makes so many merges that their starts and ends would push all else out of the record. */
const isRoutine = ({ kind }: JobInfo): boolean => kind === 'merge';

/** The jobs on one controller's copy machine, and the record of what they did. */
export class Jobs {
  /** A job has ended. */
  readonly ends = new Notifier();
  readonly volumes: VolumePasses;
  readonly tablets: TabletPasses;
  readonly #pacer: Pacer;
  readonly #running = new Set<Running>();
  #ended: JobReport[] = [];
  #unsaved: JobEvent[] = [];

  constructor(
    private readonly runtime: Runtime,
    private readonly context: ControllerContext,
  ) {
    this.volumes = new VolumePasses(context.directory, context.bridge);
    this.tablets = new TabletPasses(context.directory, context.bridge);
    this.#pacer = new Pacer(() => context.bridge.config().copy, this.hasClients);
    startRoutine(runtime, {
      name: 'recording events',
      everyMs: RECORD_MS,
      on: [this.ends],
      round: () => this.#record(),
    });
  }

  readonly hasClients = (): boolean =>
    this.context.bridge.config().nodes.some(({ name }) => this.context.peer(name).beat?.busy);

  start<S extends Stream>(info: JobInfo, streams: S[], pacer = this.#pacer): Job<S> {
    const runtime = childRuntime(this.runtime);
    const job = new CopyJob(runtime, pacer, streams, this.tablets);
    const end = (state: 'done' | 'stopped'): void => {
      if (!this.#running.delete(running)) return;
      runtime.stop();
      running.done = state === 'done';
      if (isRoutine(info)) return;
      this.#ended = [...this.#ended, { ...info, ...job.progress, state, bytesPerSecond: 0, stall: null }].slice(
        -MAX_ENDED,
      );
      this.#note(running, state, job.progress.named.join('; ') || null);
      this.ends.notify();
    };
    const running = {
      info,
      job,
      pacer,
      stop: () => end('stopped'),
      done: false,
      state: 'running' as JobReport['state'],
    };
    this.#running.add(running);
    if (!isRoutine(info)) this.#note(running, 'started', null);
    job.run().then(
      () => end('done'),
      (error: unknown) => {
        if (!isFault(error)) runtime.crash(error);
      },
    );
    return running;
  }

  report(): JobReport[] {
    return [...this.#ended, ...[...this.#running].map((running) => this.#reportOf(running))];
  }

  #reportOf({ info, job: { progress }, pacer }: Running): JobReport {
    return { ...info, ...progress, state: pacer.paused ? 'paused' : progress.stall ? 'stalled' : 'running' };
  }

  #note({ info: { kind, pile, subject }, job }: Running, event: JobEvent['event'], detail: string | null): void {
    const { copiedBytes, faults } = job.progress;
    const entry = { pile, kind, subject, event, copiedBytes, detail: detail && detail.slice(0, MAX_DETAIL_LENGTH) };
    this.runtime.log[event === 'stalled' || faults > 0 ? 'warn' : 'info'](
      { job: entry },
      `a job ${event === 'done' ? 'is done' : event}`,
    );
    this.#unsaved = [...this.#unsaved, { time: new Date(this.runtime.clock.wallMs()).toISOString(), ...entry }].slice(
      -MAX_EVENTS,
    );
  }

  /** The record is in the pile's etcd, so it outlives this controller. No job waits for it. */
  async #record(): Promise<void> {
    for (const running of this.#running) {
      const { state, stall } = this.#reportOf(running);
      if (state !== running.state)
        this.#note(running, state === 'running' ? 'resumed' : state, state === 'stalled' ? stall : null);
      running.state = state;
    }
    const saving = this.#unsaved;
    if (saving.length === 0) return;
    const quorum = this.context.distconf.quorums.get(this.context.bridge.pile);
    const { value, revision } = await quorum.readHint('events', RECORD_MS);
    // After a lost reply the events may be stored already.
    const entries = [
      ...new Map([...(value?.entries ?? []), ...saving].map((entry) => [JSON.stringify(entry), entry])).values(),
    ];
    if (await quorum.swapHint('events', revision, { entries: entries.slice(-MAX_EVENTS) }, RECORD_MS)) {
      this.#unsaved = this.#unsaved.filter((entry) => !saving.includes(entry));
    }
  }
}
