import type { Cursor, Pass, Stream } from '../copy/copy-job.js';
import { eachPage, type Ends, Passes } from '../copy/passes.js';
import { pileOf } from '../distconf/config.js';
import { Target } from '../groups/target.js';
import type { Submode } from '../piles/states.js';
import { Fault } from '../runtime/fault.js';
import { type Bridge, followView, type View } from './view.js';

export interface Stage {
  pile: string;
  syncId: string;
  submode: Submode;
}

/**
 * One stage of a rejoin, for one group: the scans that give the rejoining pile what it missed. Every request carries
 * the stage's fence, so a scan sees a disk only after the disk has adopted the stage. Whatever is written later reaches
 * the pile as live traffic, and no write falls between the two.
 *
 * The leading controller's `Syncs` makes one for each group, runs them as a `CopyJob`, and commits the next stage once
 * all are done. The stages copy generation blocks and Keeps, then barriers and DoNotKeeps, then data. The cursor is
 * saved on the target's disks, so a new controller resumes. Once the stage is over, every step fails with STOPPED.
 */
export class GroupSync implements Stream {
  readonly passes: Pass[];
  readonly #passes = new Passes(
    () => this.#ends(),
    (ids) => this.bridge.rescue(this.groupId, ids),
  );
  readonly #job: string;
  readonly #view: () => View;

  constructor(
    private readonly bridge: Bridge,
    private readonly groupId: number,
    private readonly stage: Stage,
  ) {
    const { blocks, vouchedKeeps, barriers, gaps, doNotKeeps, data } = this.#passes;
    this.#job = `${stage.syncId}/${stage.submode}`;
    this.#view = followView(bridge, groupId, 'bulk');
    this.passes = {
      WRITE_KEEP: [this.#blocksOfTarget(), blocks, vouchedKeeps],
      WRITE_KEEP_BARRIER_DONOTKEEP: [barriers, gaps, doNotKeeps],
      WRITE_KEEP_BARRIER_DONOTKEEP_DATA: [data, gaps],
    }[stage.submode];
  }

  async loadCursor(): Promise<Cursor | null> {
    return (await this.#ends().target.loadCursor(this.#job)) as Cursor | null;
  }

  saveCursor(cursor: Cursor): Promise<void> {
    return this.#ends().target.saveCursor(this.#job, cursor);
  }

  async *measure({ pass, after }: Cursor): AsyncGenerator<number> {
    if (this.passes[pass] === this.#passes.data) yield* this.#passes.measure(after);
  }

  readonly mayLose = (): boolean => pileOf(this.bridge.config(), this.stage.pile).acceptLoss === true;

  targetNodes(): string[] {
    return this.#ends().target.members.map(({ node }) => node);
  }

  #ends(): Ends {
    const { stage } = this;
    const { config, inSync, syncing } = this.#view();
    const [source, ...others] = inSync.map(({ group }) => group);
    const side = syncing.find(({ pile, submode }) => pile === stage.pile && submode === stage.submode);
    if (!source || !side || pileOf(config, stage.pile).syncId !== stage.syncId)
      throw new Fault('STOPPED', 'the stage is over');
    // A disk that is away is marked blank, and left to repair.
    const disks = side.disks.filter(({ state }) => state === 'complete');
    return { source, others, target: new Target(side.scheme, disks) };
  }

  #blocksOfTarget(): Pass {
    return eachPage(
      (after) => this.#ends().target.listBlocks({ after }),
      (blocks) => {
        const { source, others } = this.#ends();
        return Promise.all([source, ...others].map((group) => group.mergeBlocks({ blocks })));
      },
    );
  }
}
