import type { Adoption } from '../disk/disk.js';
import type { Registration, RunLedger } from '../disk/runs/run-ledger.js';
import { type ClusterConfig, disksOf, incarnationOf, schemeOf, sidesOf } from '../distconf/config.js';
import { isInSync, stateOf } from '../piles/states.js';
import { fenceOf } from '../proxyproxy/view.js';

interface Place {
  node: string;
  pile: string;
}

export function registrationOf(config: ClusterConfig, self: Place): Registration {
  const own = config.nodes.find(({ name }) => name === self.node);
  const disks = sidesOf(config, self.pile).flatMap(disksOf);
  return {
    storeId: own?.storeId ?? null,
    incarnation: own ? incarnationOf(own) : null,
    generation: config.generation,
    epoch: config.epoch.id,
    filled: isInSync(stateOf(config.piles, self.pile)) && !disks.some(({ node, fill }) => node === self.node && fill),
  };
}

/** A store that is not the registered one serves no group, so it counts in no read and no write, and loses nothing. */
export function adoptionOf(config: ClusterConfig, self: Place, runs: RunLedger): Adoption {
  const state = stateOf(config.piles, self.pile);
  const redundancySince = config.piles.find(({ name }) => name === self.pile)?.redundancySince;
  const groups = (runs.isRegistered(registrationOf(config, self)) ? config.groups : []).flatMap((pair) =>
    pair.sides.filter(({ pile }) => pile === self.pile).map((side) => ({ pair, side, disks: disksOf(side) })),
  );
  return {
    config,
    storeId: runs.storeId,
    shares: groups.flatMap(({ pair, side, disks }) =>
      disks
        .filter(({ node }) => node === self.node)
        .map((disk) => ({
          fence: fenceOf(config, pair),
          since: disk.since ?? 0,
          slot: side.disks.findIndex((holder) => holder === disk || holder.successor === disk),
          nodes: disks.map(({ node }) => node),
        })),
    ),
    dataParts: schemeOf(config, self.pile).dataParts,
    syncing: state === 'NOT_SYNCHRONIZED',
    whole: groups
      .filter(({ side }) => isInSync(state) && side.disks.every(({ fill }) => !fill))
      .map(({ pair }) => pair.id),
    ...(redundancySince !== undefined && { redundancySince }),
  };
}
