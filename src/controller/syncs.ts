import { CopyJob, type CopyProgress } from '../copy/copy-job.js';
import { type ClusterConfig, submodeOf } from '../distconf/config.js';
import type { Bridge } from '../proxyproxy/round.js';
import { GroupSync, type Stage } from '../proxyproxy/syncer.js';
import { isFault } from '../runtime/fault.js';
import { childRuntime, type Runtime } from '../runtime/runtime.js';

export type SyncReport = Stage & CopyProgress;

interface RunningStage {
  stage: Stage;
  job: CopyJob;
  stop: () => void;
  done: boolean;
}

/** Runs the present stage of each rejoining pile on the copy machine. */
export class Syncs {
  readonly #running = new Map<string, RunningStage>();

  constructor(
    private readonly runtime: Runtime,
    private readonly bridge: Bridge,
    private readonly onDone: () => void,
  ) {}

  /** With null, all stop. */
  follow(config: ClusterConfig | null): void {
    const wanted = (config?.piles ?? []).flatMap(({ name: pile, syncId }): Stage[] => {
      const submode = config && submodeOf(config, pile);
      return syncId && submode ? [{ pile, syncId, submode }] : [];
    });
    for (const [pile, { stage, stop }] of this.#running) {
      if (wanted.some(({ syncId, submode }) => syncId === stage.syncId && submode === stage.submode)) continue;
      stop();
      this.#running.delete(pile);
    }
    for (const stage of wanted.filter(({ pile }) => !this.#running.has(pile))) {
      const runtime = childRuntime(this.runtime);
      const job = new CopyJob(
        runtime,
        (config?.groups ?? []).map(({ id }) => new GroupSync(this.bridge, id, stage)),
      );
      const running = { stage, job, stop: runtime.stop, done: false };
      this.#running.set(stage.pile, running);
      job.run().then(
        () => {
          running.done = true;
          this.onDone();
        },
        (error: unknown) => {
          if (!isFault(error)) runtime.crash(error);
        },
      );
    }
  }

  copiedIfDone(pile: string): number | null {
    const running = this.#running.get(pile);
    return running?.done ? running.job.progress.copiedBytes : null;
  }

  report(): SyncReport[] {
    return [...this.#running.values()].map(({ stage, job }) => ({ ...stage, ...job.progress }));
  }
}
