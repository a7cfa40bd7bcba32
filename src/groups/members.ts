import type { DiskOperations, Fence } from '../disk/requests.js';
import type { GroupDisk, GroupSide } from '../distconf/config.js';
import { type Lane, type Rpc, stub } from '../interconnect/rpc.js';
import { within } from '../runtime/clock.js';
import { isFault } from '../runtime/fault.js';
import type { Availability } from './availability.js';

export const DISK_SERVICE = 'disk';
/** A copy job needs particular disks, not a quorum, so only this timeout tells it that a disk hangs. */
const BULK_ANSWER_MS = 30_000;

/** One disk of a group, under one fence. */
export interface Member {
  node: string;
  /** Which part of each blob the disk holds. */
  slot: number;
  /** How complete the disk's blobs are. Which rows of volumes it holds is in each volume's log. */
  state: 'complete' | 'filling' | 'blank';
  since: number;
  isSuccessor: boolean;
  disk: DiskOperations;
}

export function membersOf(
  rpc: Rpc,
  availability: Availability,
  { disks }: GroupSide,
  fence: Fence,
  lane: Lane,
): Member[] {
  const call = (node: string, method: string, request: unknown): Promise<unknown> => {
    const sent = rpc.call(node, DISK_SERVICE, method, { fence, ...(request as object) }, lane);
    if (lane === 'main') return sent;
    return within(availability.clock, BULK_ANSWER_MS, sent, `node ${node}`).catch((error: unknown) => {
      if (isFault(error, 'TIMEOUT')) availability.shun(node);
      throw error;
    });
  };
  const member = ({ node, fill, since = 0 }: GroupDisk, slot: number, isSuccessor: boolean): Member => ({
    node,
    slot,
    state: !fill || fill.stage === 'volumes' ? 'complete' : fill.stage,
    since,
    isSuccessor,
    disk: stub((method, request) => call(node, method, request)),
  });
  return disks.flatMap((disk, slot) => [
    member(disk, slot, false),
    ...(disk.successor ? [member(disk.successor, slot, true)] : []),
  ]);
}
