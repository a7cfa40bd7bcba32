import type { Cursor, Pass, Stream, Work } from '../copy/copy-job.js';
import { COLLECTS_AT_ONCE, type Ends, Passes } from '../copy/passes.js';
import { END } from '../disk/blob-id.js';
import { type CollectRequest, MAX_IDS, type Note } from '../disk/requests.js';
import { disksOf, type GroupDisk, schemeOf } from '../distconf/config.js';
import { isReadable } from '../distconf/stores.js';
import { Target } from '../groups/target.js';
import { Fault } from '../runtime/fault.js';
import { batches } from '../runtime/tasks.js';
import { type Bridge, followView, type Side, type View } from './view.js';

/** Copies to one disk of the node's own pile: from the rest of its group, or else from another pile that is in sync. */
abstract class DiskCopy {
  protected readonly steps = new Passes(
    () => this.ends(),
    (ids) => this.bridge.rescue(this.groupId, ids),
  );
  protected readonly view: () => View;

  constructor(
    protected readonly bridge: Bridge,
    readonly groupId: number,
    readonly disk: GroupDisk,
  ) {
    this.view = followView(bridge, groupId, 'bulk');
  }

  targetNodes(): string[] {
    return this.ends().target.members.map(({ node }) => node);
  }

  protected sourceAmong(sides: Side[], usable: (node: string) => boolean): Side | undefined {
    return sides.find(({ scheme, layout }) => isReadable(scheme, layout, usable));
  }

  protected ends(): Ends {
    const { availability, pile } = this.bridge;
    const { node, since, fill } = this.disk;
    const { inSync } = this.view();
    const own = inSync.find((side) => side.pile === pile);
    const wanted =
      own &&
      disksOf(own.layout).some(
        (disk) =>
          disk.node === node && disk.since === since && disk.fill?.id === fill?.id && disk.fill?.stage === fill?.stage,
      );
    if (!wanted) throw new Fault('STOPPED', 'the layout has changed');
    const source = this.sourceAmong(inSync, (name) => !availability.skips(name)) ?? own;
    return {
      source: source.group,
      others: inSync.filter((side) => side !== source).map(({ group }) => group),
      target: new Target(
        own.scheme,
        own.disks.filter((member) => member.node === node),
      ),
    };
  }
}

/** Takes an incomplete disk through its present stage, or a successor through all. New writes reach it anyway. */
export class DiskFill extends DiskCopy implements Stream {
  readonly passes: Pass[];

  constructor(bridge: Bridge, groupId: number, disk: GroupDisk, isSuccessor: boolean) {
    super(bridge, groupId, disk);
    const { blocks, channels, keeps, doNotKeeps, data } = this.steps;
    const blank = [blocks, channels, keeps, doNotKeeps];
    // A disk that may come to serve alone must also get the blocks and flags that it missed while writes went around it.
    const filling = schemeOf(bridge.config(), bridge.pile).needsAll ? [...blank, data] : [data];
    this.passes = isSuccessor ? [...blank, data] : { blank, filling, volumes: [] }[disk.fill?.stage ?? 'volumes'];
  }

  async loadCursor(): Promise<Cursor | null> {
    return (await this.ends().target.loadCursor(this.#job())) as Cursor | null;
  }

  saveCursor(cursor: Cursor): Promise<void> {
    return this.ends().target.saveCursor(this.#job(), cursor);
  }

  async *measure({ pass, after }: Cursor): AsyncGenerator<number> {
    const dataPass = this.passes.indexOf(this.steps.data);
    if (pass <= dataPass) yield* this.steps.measure(pass === dataPass ? after : '');
  }

  #job(): string {
    return `${this.disk.fill?.id ?? 0}/${this.disk.fill?.stage ?? ''}`;
  }
}

/** Gives a disk that goes on serving whatever its store has dropped, from copies that are readable without it. */
export class Refill extends DiskCopy implements Stream {
  readonly passes: Pass[] = [
    this.steps.blocks,
    this.steps.channels,
    this.steps.keeps,
    this.steps.doNotKeeps,
    this.steps.data,
  ];

  protected override sourceAmong(sides: Side[], usable: (node: string) => boolean): Side {
    const source = super.sourceAmong(sides, (node) => node !== this.disk.node && usable(node));
    if (source) return source;
    throw new Fault('UNREACHABLE', `no other copy of the data of node ${this.disk.node} is in sync and answers`);
  }
}

/** Gives a lagging disk what its group has noted that it missed. The marks and notes are the cursor. */
export class CatchUp extends DiskCopy implements Stream {
  readonly passes: Pass[] = [(_, work) => this.#catchUp(work)];

  async *#catchUp(work: Work): AsyncGenerator<string> {
    const { node } = this.disk;
    const { blocks, gaps, channels, keeps, doNotKeeps, data } = this.steps;
    for (;;) {
      this.ends();
      const holders = (this.view().inSync[0]?.disks ?? []).filter(
        (member) => !this.bridge.availability.skips(member.node),
      );
      const pages = (
        await Promise.all(holders.map(async ({ disk }) => ({ disk, page: await disk.readNotes({ node }) })))
      ).flatMap(({ disk, page }) => (page ? { disk, ...page } : []));
      if (pages.length === 0) return;
      yield* blocks('', work);
      // If any disk has lost its notes, everything is compared. The other disks' notes are not enough: a write may have
      // reached only that disk and one that is now away.
      const lost = pages.some((page) => page.lost);
      if (!lost)
        yield* this.#replay(
          pages.flatMap(({ notes }) => notes),
          work,
        );
      for (const pass of lost ? [channels, keeps, doNotKeeps, data] : [gaps]) yield* pass('', work);
      await Promise.all(pages.map(({ disk, version }) => disk.clearNotes({ node, version })));
    }
  }

  /** The collects are sent as they were, numbers and all, so the disk itself tells whether that left a gap. */
  async *#replay(notes: Note[], work: Work): AsyncGenerator<string> {
    const collects = new Map(
      notes.flatMap(({ collect }) => (collect ? [[JSON.stringify(collect), collect] as const] : [])),
    );
    const rank = ({ order }: CollectRequest): string => order?.number ?? END;
    const inOrder = [...collects.values()].sort(
      (left, right) => Number(rank(left) > rank(right)) - Number(rank(left) < rank(right)),
    );
    for (const some of batches(inOrder, COLLECTS_AT_ONCE)) {
      await Promise.all(some.map((collect) => this.ends().target.collect(collect)));
      yield '';
    }
    for (const ids of batches(new Set(notes.flatMap((note) => note.ids ?? [])), MAX_IDS)) {
      yield* this.steps.copy(await this.ends().source.judge({ actor: null, ids }), work);
    }
  }
}
