import { REGION_BYTES, rowOf } from '../geometry.js';
import type { Mirror } from './mirror.js';

/** All replicas of a volume on one node, by the worst of them. */
export interface ReplicaReport {
  node: string;
  pile: string;
  /**
   * `primary` serves the reads of an open region, and `stale` takes its writes. `inconsistent` answers, but has missed
   * or lost writes. `lagging` has missed writes, and does not answer.
   */
  state: (typeof STATES)[number];
  /** The size of the regions that the node does not hold. It may lack far less. */
  dirtyBytes: number;
}

export interface VolumeReport {
  /** The size of the regions that have been written to. */
  writtenBytes: number;
  openRegions: number;
  replicas: ReplicaReport[];
  alert: string | null;
  /** The client that holds the volume, and those whose hold was broken. The first release reports neither. */
  holder?: string | null;
  barred?: string[];
  /** Nor these: what one copy takes, with all snapshots, and whether the schedule has failed to take its snapshot. */
  usedBytes?: number | null;
  snapshots?: { name: string; usedBytes: number | null }[];
  overdue?: boolean;
}

const STATES = ['clean', 'stale', 'primary', 'inconsistent', 'resyncing', 'lagging'] as const;

/** Heartbeats and commands ask often, so the walk over all regions is repeated only after a change. */
export function reporter(mirror: Mirror): { report: () => VolumeReport; lagging: () => string[] } {
  const { machine, geometry, epochs, bridge } = mirror;
  let counted = { under: '', nodes: new Map<string, { pile: string; dirty: number; lags: boolean }>() };

  const count = (): typeof counted.nodes => {
    const under = `${bridge.config().id} ${machine.version}`;
    if (under === counted.under) return counted.nodes;
    counted = { under, nodes: new Map() };
    for (const [region, { holders }] of machine.regions) {
      const row = geometry.row(rowOf(region));
      const hasSource = mirror.sourcesOf(row, region).length > 0;
      for (const { node, key, side } of row.replicas) {
        const entry = counted.nodes.get(node) ?? { pile: side.pile, dirty: 0, lags: false };
        counted.nodes.set(node, entry);
        if (holders.includes(key)) continue;
        entry.dirty += 1;
        // Only a complete disk of a pile in sync lags: a rejoin, a repair or a move fills the others. Without a source
        // there is nothing to catch up on.
        entry.lags ||=
          hasSource && side.submode === null && side.layout.disks.some((disk) => disk.node === node && !disk.fill);
      }
    }
    return counted.nodes;
  };

  const report = (): VolumeReport => {
    const states = new Map<string, ReplicaReport['state']>();
    const raise = (node: string, state: ReplicaReport['state']): void => {
      if (STATES.indexOf(state) > STATES.indexOf(states.get(node) ?? 'clean')) states.set(node, state);
    };
    for (const region of new Set([...epochs.open.keys(), ...epochs.joins.keys()])) {
      const row = geometry.row(rowOf(region));
      const { open = false, behind = [] } = machine.regions.get(region) ?? {};
      const sources = mirror.sourcesOf(row, region);
      const primary = sources.find((replica) => mirror.isThere(replica));
      for (const replica of open ? sources : [])
        raise(replica.node, behind.includes(replica.key) ? 'inconsistent' : replica === primary ? 'primary' : 'stale');
      for (const { node, key } of row.replicas)
        if (epochs.joins.get(region)?.targets.includes(key)) raise(node, 'resyncing');
    }
    const replicas = [...count()].map(([node, { pile, dirty }]): ReplicaReport => {
      if (dirty > 0) raise(node, bridge.availability.skips(node) ? 'lagging' : 'inconsistent');
      return { node, pile, state: states.get(node) ?? 'clean', dirtyBytes: dirty * REGION_BYTES };
    });
    replicas.sort((left, right) => left.node.localeCompare(right.node, 'en', { numeric: true }));
    return {
      writtenBytes: machine.regions.size * REGION_BYTES,
      openRegions: epochs.open.size,
      replicas,
      alert: mirror.alert,
      holder: machine.holds.hold?.holder ?? null,
      barred: machine.holds.barred,
    };
  };

  return { report, lagging: () => [...count()].filter(([, { lags }]) => lags).map(([node]) => node) };
}
