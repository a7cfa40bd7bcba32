import { poolsOf } from '../config/conflicts.js';
import type { ClusterSpec } from '../config/schema.js';
import { SCHEMES } from '../piles/redundancy.js';
import { PilebridgeError } from '../runtime/errors.js';
import { sum } from '../runtime/tasks.js';
import { formatBytes, KiB, MiB } from '../runtime/units.js';

/** etcd's default for one request. */
const REQUEST_BYTES = 1.5 * MiB;
/** A failover stores its proposal beside the committed config and a proposal in doubt. */
const CONFIGS_IN_RECORD = 3;
// What JSON adds to the names and addresses, for a node with its store, a disk that is being filled, and a pile's group.
const NODE_BYTES = 190;
const DISK_BYTES = 65;
const SIDE_BYTES = 85;
/** The lineage, the former endpoints, the reason and the history's entry. */
const REST_BYTES = 24 * KiB;

/** Refuses a cluster whose record could outgrow etcd in the middle of an outage. */
export function requireRoomInEtcd(spec: ClusterSpec, groups = 1 + sum(poolsOf(spec).map((pool) => pool.groups))): void {
  const ofPiles = spec.piles.map(({ name: pile, redundancy, nodes }) => {
    const ofNodes = nodes.map(
      ({ name, interconnect, s3, nbd = '', admin, rack = '' }) =>
        NODE_BYTES + [name, pile, interconnect, s3, nbd, admin, rack].join('').length,
    );
    const diskBytes = DISK_BYTES + Math.max(...nodes.map(({ name }) => name.length));
    return sum(ofNodes) + groups * (SIDE_BYTES + pile.length + SCHEMES[redundancy].width * diskBytes);
  });
  const sizeBytes = CONFIGS_IN_RECORD * (REST_BYTES + sum(ofPiles));
  if (sizeBytes <= REQUEST_BYTES) return;
  throw new PilebridgeError(
    'BAD_CLUSTER_FILE',
    `In a failover, the record of this cluster could grow to ${formatBytes(sizeBytes)}, and etcd takes ${formatBytes(REQUEST_BYTES)}.`,
    'Give the nodes, racks and hosts shorter names, or have fewer nodes or groups.',
  );
}
