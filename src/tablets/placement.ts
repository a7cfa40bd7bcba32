import { createHash } from 'node:crypto';
import { type ClusterConfig, nodesOf } from '../distconf/config.js';
import { isLeftOut } from '../distconf/layout.js';
import type { Hints } from '../distconf/quorum.js';
import { leaderOf, pileIn } from '../piles/states.js';

export interface PlacementFacts {
  config(): ClusterConfig;
  /** Null while the pile's etcd cannot be read. */
  board(): Hints['board'] | null;
  isUp(node: string): boolean;
  /** Whether neither this node nor any node of the given node's pile can reach it. */
  isGone(node: string): boolean;
}

/** Rendezvous hashing: when a host comes or goes, only its own share of the tablets moves. */
export function hostAmong(hosts: readonly string[], tablet: number): string | undefined {
  if (hosts.length === 1) return hosts[0];
  const score = (host: string): string => createHash('sha1').update(`${tablet}/${host}`).digest('hex');
  return hosts
    .map((host) => [score(host), host])
    .sort()
    .at(-1)?.[1];
}

/**
 * The nodes of a pile that may run tablets. One that is being drained does so only if no other can. One that is left
 * out never does, since it may be cut off from the disks that count.
 */
export function hostsOf(config: ClusterConfig, pile: string, isUp: (node: string) => boolean): string[] {
  const live = nodesOf(config, pile).filter(({ name }) => isUp(name) && !isLeftOut(config, name));
  const staying = live.filter(({ draining }) => !draining);
  return (staying.length > 0 ? staying : live).map(({ name }) => name);
}

/** Where tablets belong. It is only a hint: a disagreement costs a restart, and the generation block keeps it safe. */
export class Placement {
  constructor(private readonly facts: PlacementFacts) {}

  /** By the controller's board, or by this node's own view while there is no board for the leading pile. */
  hostOf(tablet: number): string | undefined {
    const leader = leaderOf(this.facts.config().piles);
    const board = this.facts.board();
    // The controller may be the very node that is gone, so its successor is not waited for.
    const hosts = board?.pile === leader ? board.hosts.filter((host) => !this.facts.isGone(host)) : [];
    return hostAmong(hosts.length > 0 ? hosts : this.#liveNodes(leader), tablet);
  }

  /** Where to look for a tablet, in order. A DEMOTED pile serves it until it has moved. */
  candidates(tablet: number): string[] {
    const { piles } = this.facts.config();
    const hosts = [
      hostAmong(this.#liveNodes(pileIn(piles, 'DEMOTED') ?? ''), tablet),
      this.hostOf(tablet),
      hostAmong(this.#liveNodes(leaderOf(piles)), tablet),
    ];
    return [...new Set(hosts.filter((host) => host !== undefined))];
  }

  #liveNodes(pile: string): string[] {
    return hostsOf(this.facts.config(), pile, (name) => this.facts.isUp(name));
  }
}
