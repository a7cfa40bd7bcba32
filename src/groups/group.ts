import type { BlobOperations, SyncOperations } from '../disk/requests.js';
import { stub } from '../interconnect/rpc.js';
import type { Scheme } from '../piles/redundancy.js';
import { required } from '../runtime/errors.js';
import type { Member } from './members.js';
import type { PollContext } from './poll.js';
import { RedundantGroup } from './redundant-group.js';

/** One pile's copy of a group, under one fence. It hides the pile's redundancy, and leaves retries to its caller. */
export type Group = BlobOperations & SyncOperations;

export function openGroup(context: PollContext, scheme: Scheme, members: Member[], salvage: boolean): Group {
  const [only, ...others] = members;
  if (!only || others.length > 0) return new RedundantGroup(context, scheme, members, salvage);
  // Nothing is acknowledged without a group's only disk, so it has no gaps.
  const calls = only.disk as unknown as Record<string, (request: unknown) => Promise<unknown>>;
  return stub<Group>((method, request) =>
    required(calls[method], method)(method === 'collect' ? { ...(request as object), vouched: true } : request),
  );
}
