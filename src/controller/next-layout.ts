import type { Settings } from '../config/settings.js';
import {
  type ClusterConfig,
  type GroupDisk,
  type GroupSide,
  type NodeConfig,
  nodesOf,
  schemeOf,
  sidesOf,
} from '../distconf/config.js';
import { blankDisk, spareFor, startMoves } from '../distconf/layout.js';
import { isReadable, isRefilledInPlace, problemOfNode, problemOfPile } from '../distconf/stores.js';
import type { Problem } from '../piles/situation.js';
import { isInSync, pilesWhere } from '../piles/states.js';
import { counted, listed } from '../runtime/text.js';
import type { Peers } from './peers.js';

export interface LayoutFacts {
  peer: Peers;
  /** For how long a node has not been running on its registered store. */
  awayMs: (node: string) => number;
  /** For how long some node that may run tablets has not been getting answers from it. Only for `mirror-2`. */
  missedMs: (node: string) => number;
  /** Whether a node has room for more groups, and has not refused any lately. */
  hasSpace: (node: string) => boolean;
  /** Null until the disk's present stage is done, and then the blobs that could not be rebuilt. */
  filled: (group: number, disk: GroupDisk) => string[] | null;
}

/**
 * Edits one in-sync pile's layout, and says what it did. Each method leaves the draft alone if it has nothing to do.
 */
class LayoutEditor {
  readonly #nodes: NodeConfig[];
  readonly #sides: GroupSide[];
  readonly #needsAll: boolean;

  constructor(
    private readonly draft: ClusterConfig,
    private readonly pile: string,
    private readonly facts: LayoutFacts,
    private readonly settings: Settings,
  ) {
    this.#nodes = nodesOf(draft, pile);
    this.#sides = sidesOf(draft, pile);
    this.#needsAll = schemeOf(draft, pile).needsAll === true;
  }

  advance(): string[] {
    const done = { blank: [] as string[], filling: [] as string[], volumes: [] as string[], moved: [] as string[] };
    const lost: string[] = [];
    for (const [group, side] of this.#sides.entries()) {
      side.disks = side.disks.map((disk) => {
        const filled = disk.successor ?? disk;
        const { fill, ...complete } = filled;
        const losses = fill ? this.facts.filled(group, filled) : null;
        if (!fill || !losses) return disk;
        // Requests would wait for the disk from here on.
        if (fill.stage === 'blank' && this.#needsAll && !this.#answersAll(filled.node)) return disk;
        lost.push(...losses);
        done[disk.successor ? 'moved' : fill.stage].push(filled.node);
        if (disk.successor || fill.stage === 'volumes') return complete;
        return { ...disk, fill: { ...fill, stage: fill.stage === 'blank' ? 'filling' : 'volumes' } };
      });
      if (side.disks.filter(({ fill }) => !fill).length >= schemeOf(this.draft, this.pile).readQuorum)
        delete side.salvage;
    }
    return [
      ...this.#tell('gave the blocks and flags to', done.blank),
      ...this.#tell('rebuilt the blobs of', done.filling),
      ...this.#tell('finished rebuilding', done.volumes),
      ...this.#tell('finished moving', done.moved),
      ...lost.map((loss) => `LOST: ${loss}`),
    ];
  }

  /** A write waits for a successor, so one that fails is dropped at once. */
  cancelMoves(): string[] {
    const cancelled = this.#sides
      .flatMap(({ disks }) => disks)
      .flatMap((disk) => {
        const node = disk.successor?.node;
        if (node === undefined) return [];
        const awayMs = Math.max(this.facts.awayMs(node), this.facts.missedMs(node));
        const failing = awayMs >= this.settings.lagTimeout || this.facts.peer(node).beat?.full;
        if (
          !failing &&
          this.draft.copy.state !== 'aborted' &&
          !this.#nodes.some(({ name, draining }) => name === node && draining)
        )
          return [];
        delete disk.successor;
        return node;
      });
    return this.#tell('gave up moving', cancelled);
  }

  /**
   * Refills the disks of nodes whose store is empty or distrusted. Without redundancy that is only for a node that
   * holds no disk: otherwise its pile has failed, and is mended by a failover and a rejoin.
   */
  refillStores(): string[] {
    return this.#nodes.flatMap((node) => {
      const { beat } = this.facts.peer(node.name);
      const problem = beat && problemOfNode(node, beat);
      if (!beat || !problem || !isRefilledInPlace(this.draft, this.pile, problem)) return [];
      const replaceable = (side: GroupSide): boolean =>
        side.disks.every((disk) => disk.node !== node.name) || this.#canRebuild(side, node.name);
      if (!this.#sides.every(replaceable)) return [];
      node.storeId = beat.storeId;
      // A distrusted store is refilled in its old shares, so that it needs no room for a second copy.
      const refilled = ({ since = 0 }: GroupDisk): GroupDisk => ({
        ...blankDisk(this.draft, node.name),
        ...(problem.kind === 'distrusted-store' && { since }),
      });
      for (const side of this.#sides) {
        for (const disk of side.disks) if (disk.successor?.node === node.name) delete disk.successor;
        side.disks = side.disks.map((disk) => (disk.node === node.name ? refilled(disk) : disk));
      }
      return problem.kind === 'empty-store' ? `node ${node.name} has a new, empty store` : problem.detail;
    });
  }

  /** Lets each group of two go on without a disk that fails. It keeps its share, so it needs only what it has missed. */
  leaveOut(): string[] {
    const { facts, settings } = this;
    const nodes = (this.#needsAll ? this.#sides : []).flatMap(({ disks }) =>
      [...disks.entries()].flatMap(([slot, { node, since = 0, fill }]) => {
        const other = disks.find((disk) => disk.node !== node && !disk.fill && this.#isThere(disk.node));
        const failing =
          facts.awayMs(node) >= settings.lagTimeout ||
          (facts.missedMs(node) >= settings.lagTimeout && other && this.#answersAll(other.node));
        if (!failing || fill?.stage === 'blank' || !(other || fill?.stage === 'filling')) return [];
        disks[slot] = { ...blankDisk(this.draft, node), since };
        return node;
      }),
    );
    return this.#tell('going on without', nodes);
  }

  replace(): string[] {
    const causes = new Set<string>();
    const targets = this.#sides.flatMap((side) =>
      [...side.disks.entries()].flatMap(([slot, disk]) => {
        const cause = this.#whyReplace(disk);
        const node =
          cause && this.#canRebuild(side, disk.node) ? spareFor(this.draft, side, this.#spares(), disk) : undefined;
        if (!cause || node === undefined) return [];
        side.disks[slot] = blankDisk(this.draft, node);
        causes.add(cause);
        return node;
      }),
    );
    return this.#tell(`${listed([...causes])}: rebuilding`, targets);
  }

  /** Moves wait until nothing is being rebuilt and no node of the pile is only briefly away. */
  move(): string[] {
    const holders = new Set(this.#sides.flatMap(({ disks }) => disks.map(({ node }) => node)));
    const calm =
      [...holders].every((node) => this.#isThere(node)) &&
      this.#sides.every(({ disks }) => disks.every(({ fill }) => !fill));
    const moves = calm && this.draft.copy.state !== 'aborted' ? startMoves(this.draft, this.pile, this.#spares()) : 0;
    return moves > 0 ? [`moving ${counted(moves, 'disk')} to drain or balance the nodes`] : [];
  }

  #whyReplace({ node, fill }: GroupDisk): string | null {
    const awayMs = this.facts.awayMs(node);
    const draining = this.#nodes.some((known) => known.name === node && known.draining);
    if (awayMs >= (draining ? this.settings.detectionTime : this.settings.replaceAfter))
      return `node ${node} stayed away`;
    return fill && this.facts.peer(node).beat?.full ? `node ${node} is full` : null;
  }

  #isThere(node: string): boolean {
    return this.facts.awayMs(node) === 0;
  }

  #answersAll(node: string): boolean {
    return this.#isThere(node) && this.facts.missedMs(node) === 0;
  }

  #spares(): NodeConfig[] {
    return this.#nodes.filter(
      ({ name, storeId }) => storeId !== null && this.#answersAll(name) && this.facts.hasSpace(name),
    );
  }

  /** A disk is given up only while its data can be had without it. */
  #canRebuild(side: GroupSide, without: string): boolean {
    const { draft, pile } = this;
    if (schemeOf(draft, pile).width === 1) return false;
    const problemOf = (node: NodeConfig): Problem | null =>
      problemOfNode(node, this.facts.peer(node.name).beat ?? undefined);
    const healthy = (other: string): boolean => other !== pile && !problemOfPile(draft, other, problemOf);
    // What a fork took is in no other pile, and its neighbours may be about to find that they are part of it.
    if (this.#nodes.some((node) => problemOf(node)?.forked)) return false;
    // Only its own group can stand in for a store from another data epoch.
    const diverged = this.#nodes.some(
      (node) => problemOf(node)?.kind === 'diverged-store' && side.disks.some((disk) => disk.node === node.name),
    );
    return this.#isReadable(side, without) || (!diverged && pilesWhere(draft.piles, isInSync).some(healthy));
  }

  #isReadable(side: GroupSide, without: string): boolean {
    const scheme = schemeOf(this.draft, this.pile);
    // With a part missing on a lagging disk, four disks do not make a blob.
    const lagging =
      scheme.dataParts > 1 ? this.#nodes.flatMap(({ name }) => this.facts.peer(name).beat?.lagging ?? []) : [];
    return isReadable(scheme, side, (node) => node !== without && this.#isThere(node) && !lagging.includes(node));
  }

  #tell(what: string, nodes: string[]): string[] {
    return nodes.length > 0
      ? [`${what} ${counted(nodes.length, 'disk')} on ${listed([...new Set(nodes)].sort())}`]
      : [];
  }
}

/** Makes the changes that a pile's layout needs now, and returns them in words. */
export function nextLayout(draft: ClusterConfig, pile: string, facts: LayoutFacts, settings: Settings): string[] {
  const editor = new LayoutEditor(draft, pile, facts, settings);
  const progress = [...editor.cancelMoves(), ...editor.advance()];
  const failures = [...editor.refillStores(), ...editor.leaveOut(), ...editor.replace()];
  // An operator's abort was meant for the jobs that ran then, and must not leave a new failure unmended.
  if (failures.length > 0 && draft.copy.state === 'aborted') draft.copy.state = 'running';
  const changes = [...progress, ...failures];
  return changes.length > 0 ? changes : editor.move();
}
