import type { BlobOperations, Fence, SyncOperations } from '../disk/requests.js';
import type { GroupSide } from '../distconf/config.js';
import { type Lane, type Rpc, stub } from '../interconnect/rpc.js';
import { required } from '../runtime/errors.js';

export const DISK_SERVICE = 'disk';

/** One pile's copy of a group, under one fence. It hides the pile's redundancy, and leaves retries to its caller. */
export type Group = BlobOperations & SyncOperations;

export function openGroup(rpc: Rpc, side: GroupSide, fence: Fence, lane: Lane): Group {
  const disk = required(side.disks[0], 'disk in the group');
  return stub<Group>((method, request) =>
    rpc.call(disk, DISK_SERVICE, method, { ...(request as object), fence }, lane),
  );
}
