import { type ClusterConfig, submodeOf } from '../distconf/config.js';
import { SUBMODES } from '../piles/states.js';
import { GroupSync, type Stage } from '../proxyproxy/syncer.js';
import type { Bridge } from '../proxyproxy/view.js';
import type { Job, Jobs } from './jobs.js';
import { withVolumes } from './volume-passes.js';

/** Runs the present stage of each rejoining pile on the copy machine. */
export class Syncs {
  readonly #running = new Map<string, Job<GroupSync>>();

  constructor(
    private readonly jobs: Jobs,
    private readonly bridge: Bridge,
  ) {}

  /** With null, all stop. */
  follow(config: ClusterConfig | null): void {
    const wanted = (config?.piles ?? []).flatMap(({ name: pile, syncId }): Stage[] => {
      const submode = config && submodeOf(config, pile);
      return syncId && submode ? [{ pile, syncId, submode }] : [];
    });
    for (const [pile, running] of this.#running) {
      if (wanted.some(({ syncId, submode }) => syncId === running.info.id && submode === running.info.subject))
        continue;
      running.stop();
      this.#running.delete(pile);
    }
    for (const stage of wanted.filter(({ pile }) => !this.#running.has(pile))) {
      const streams = (config?.groups ?? []).map(({ id }) => {
        const sync = new GroupSync(this.bridge, id, stage);
        return stage.submode === SUBMODES[2]
          ? withVolumes(
              sync,
              this.jobs.volumes.copy(id, () => sync.targetNodes(), sync.mayLose),
            )
          : sync;
      });
      this.#running.set(
        stage.pile,
        this.jobs.start({ kind: 'rejoin', pile: stage.pile, subject: stage.submode, id: stage.syncId }, streams),
      );
    }
  }

  copiedIfDone(pile: string): number | null {
    const job = this.#running.get(pile)?.job;
    return job && job.finished.size === job.streams.length ? job.progress.copiedBytes : null;
  }
}
