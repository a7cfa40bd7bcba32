import type { Adoption } from '../disk/disk.js';
import { type ClusterConfig, disksOf, schemeOf } from '../distconf/config.js';
import { isInSync, stateOf } from '../piles/states.js';
import { fenceOf } from '../proxyproxy/view.js';

/** A store that is not the registered one serves no group, so it counts in no read and no write, and loses nothing. */
export function adoptionOf(config: ClusterConfig, self: { node: string; pile: string; storeId: string }): Adoption {
  const registered = config.nodes.some(({ name, storeId }) => name === self.node && storeId === self.storeId);
  const state = stateOf(config.piles, self.pile);
  const groups = (registered ? config.groups : []).flatMap((pair) =>
    pair.sides.filter(({ pile }) => pile === self.pile).map((side) => ({ pair, side, disks: disksOf(side) })),
  );
  return {
    config,
    shares: groups.flatMap(({ pair, disks }) =>
      disks
        .filter(({ node }) => node === self.node)
        .map(({ since = 0 }) => ({ fence: fenceOf(config, pair), since, nodes: disks.map(({ node }) => node) })),
    ),
    dataParts: schemeOf(config, self.pile).dataParts,
    syncing: state === 'NOT_SYNCHRONIZED',
    whole: groups
      .filter(({ side }) => isInSync(state) && side.disks.every(({ fill }) => !fill))
      .map(({ pair }) => pair.id),
  };
}
