import type { Disk } from '../disk/disk.js';
import type { ClusterConfig } from '../distconf/config.js';
import { hasInLineage } from '../distconf/lineage.js';
import { isOutsider, wasForcedApart } from '../distconf/membership.js';

interface Place {
  node: string;
  pile: string;
  /** Where this process listens for other nodes. */
  address: string;
}

/**
 * Knows whether the cluster has removed this node, or put another in its place. Such a node keeps the config that it
 * had, so that it never acts as the one that now has its name. Its data stays, and only a force recovery of its own pile
 * makes that count again.
 *
 * `ConfigKeeper` shows it each config that the node comes across, and stores `config` so that it outlasts a restart.
 */
export class Removal {
  /** The newest config that does without this node. */
  config: ClusterConfig | null = null;

  constructor(
    private readonly self: Place,
    private readonly disk: Disk,
  ) {}

  /** Why the node serves nothing. */
  get cause(): string | null {
    if (!this.config) return null;
    const { node } = this.self;
    const successor = this.config.nodes.find(({ name }) => name === node);
    return successor && successor.interconnect !== this.self.address
      ? `the cluster has another node ${node}, at ${successor.interconnect}`
      : `node ${node} has been removed from the cluster`;
  }

  /** Returns whether the node may go by this config. `own` is the one that it has adopted. */
  consider(config: ClusterConfig, own: ClusterConfig | null): boolean {
    const { node, pile, address } = this.self;
    const entry = config.nodes.find(({ name }) => name === node);
    // An empty store has no past, so it may be the new node of its name.
    const isNew = entry?.pile === pile && entry.interconnect === address && this.disk.empty;
    const belongs =
      isNew ||
      (own !== null && wasForcedApart(own, config)) ||
      !isOutsider(config, { node, config: own, address, storeId: this.disk.runs.storeId });
    const overrules = this.config ? hasInLineage(config, this.config) || (isNew && own === null) : !belongs;
    if (overrules) this.config = belongs ? null : config;
    return belongs;
  }
}
