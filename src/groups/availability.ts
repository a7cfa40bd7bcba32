import { type BlobId, describeBlob } from '../disk/blob-id.js';
import type { Clock } from '../runtime/clock.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import { ignore } from '../runtime/tasks.js';

const PROBE_MS = 250;

export interface AvailabilityFacts {
  self: string;
  lagTimeoutMs: number;
  /** Whether the node is connected, and runs on its registered store. */
  isUp(node: string): boolean;
  /** Whether some disk has marked the node as having missed writes. */
  isLagging(node: string): boolean;
  /** Whether the node's disk completes a sync, and serves under the same config as this node. */
  probe(node: string): Promise<boolean>;
}

/** Which nodes this one's requests go around. All groups share it, so a node that stops answering costs one wait. */
export class Availability {
  readonly clock: Clock;
  readonly lagTimeoutMs: number;
  /** The nodes that are connected but did not answer in time. */
  readonly #shunned = new Map<string, { sinceMs: number; probing: boolean }>();

  constructor(
    private readonly runtime: Runtime,
    private readonly facts: AvailabilityFacts,
  ) {
    this.clock = runtime.clock;
    this.lagTimeoutMs = facts.lagTimeoutMs;
    startRoutine(runtime, { name: 'probing nodes', everyMs: PROBE_MS, round: () => this.#probeAll() });
  }

  /** Whether writes leave the node out, unless they lack a quorum of disks without it. */
  skips(node: string): boolean {
    return this.#shunned.has(node) || !this.facts.isUp(node);
  }

  /** Ranks a node for reads, which ask the lowest cost first. */
  cost(node: string, wholeCopies: boolean): number {
    if (this.skips(node)) return 3;
    if (this.facts.isLagging(node)) return 2;
    return wholeCopies && node === this.facts.self ? 0 : 1;
  }

  get shunned(): string[] {
    return [...this.#shunned.keys()];
  }

  shunnedMs(node: string): number {
    const shunned = this.#shunned.get(node);
    return shunned ? this.clock.monotonicMs() - shunned.sinceMs : 0;
  }

  shun(node: string): void {
    if (this.#shunned.has(node)) return;
    this.#shunned.set(node, { sinceMs: this.clock.monotonicMs(), probing: false });
    this.runtime.log.warn({ peer: node }, 'a disk does not answer in time, and is left out');
  }

  corrupted(node: string, id: BlobId): void {
    this.runtime.log.error({ peer: node, blobs: [describeBlob(id)] }, 'blobs fail their checksum');
  }

  #probeAll(): void {
    for (const [node, shunned] of this.#shunned) {
      if (shunned.probing) continue;
      shunned.probing = true;
      void this.facts
        .probe(node)
        .catch(ignore)
        .then((answers) => (answers ? this.#shunned.delete(node) : (shunned.probing = false)));
    }
  }
}
