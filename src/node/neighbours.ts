import type { Beat, Peers } from '../controller/peers.js';
import type { Disk } from '../disk/disk.js';
import { DISK_SERVICE } from '../groups/members.js';
import type { Interconnect } from '../interconnect/interconnect.js';
import type { Clock } from '../runtime/clock.js';
import type { ConfigKeeper, Meta } from './config-keeper.js';

/** What a node makes of the other nodes' heartbeats. */
export interface Neighbours {
  peer: Peers;
  beatsOf: (pile: string) => Beat[];
  isUp: (node: string) => boolean;
  isLagging: (node: string) => boolean;
  isGone: (node: string) => boolean;
  probe: (node: string) => Promise<boolean>;
}

interface Parts {
  node: string;
  disk: Disk;
  keeper: ConfigKeeper;
  interconnect: Interconnect<Meta, Beat>;
}

/** A distrusted store offers its new incarnation, so that nobody takes it for the registered one. */
export function offeredIdOf({ runs }: Disk): string {
  return runs.distrust ? runs.run.incarnation : runs.storeId;
}

export function watchNeighbours(clock: Clock, { node: self, disk, keeper, interconnect }: Parts): Neighbours {
  const nodes = (): { name: string; pile: string; storeId: string | null }[] => keeper.config?.nodes ?? [];
  const beatsOf = (pile: string | undefined): Beat[] =>
    nodes().flatMap((node) => (node.pile === pile ? (interconnect.peer(node.name).beat ?? []) : []));
  const behindSinceMs = new Map<string, { configId: string | null; sinceMs: number }>();
  // Every request asks, so this is worked out only when a heartbeat has come.
  let marked: Set<string> | null = null;
  interconnect.beats.subscribe(() => (marked = null));

  return {
    beatsOf,
    peer(name) {
      const state = interconnect.peer(name);
      const configId = state.beat?.configId ?? null;
      if (configId === null || !keeper.config?.lineage.includes(configId)) return state;
      const known = behindSinceMs.get(name);
      const behind = known?.configId === configId ? known : { configId, sinceMs: clock.monotonicMs() };
      behindSinceMs.set(name, behind);
      return { ...state, behindMs: clock.monotonicMs() - behind.sinceMs };
    },
    isUp(name) {
      const running = name === self ? offeredIdOf(disk) : interconnect.peer(name).beat?.storeId;
      return nodes().some((node) => node.name === name && node.storeId === running);
    },
    isLagging(name) {
      marked ??= new Set(
        nodes().flatMap((node) =>
          node.name === self ? disk.lagging : (interconnect.peer(node.name).beat?.lagging ?? []),
        ),
      );
      return marked.has(name);
    },
    isGone: (name) =>
      !interconnect.isUp(name) &&
      beatsOf(nodes().find((node) => node.name === name)?.pile).every(({ unreachable }) => unreachable.includes(name)),
    async probe(name) {
      const { configId } = (await interconnect.call(name, DISK_SERVICE, 'probe', {})) as { configId: string | null };
      return configId === keeper.config?.id;
    },
  };
}
