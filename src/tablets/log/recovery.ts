import {
  blobPosition,
  blobSize,
  generationAt,
  LAST_GENERATION,
  LOG_CHANNEL,
  ORIGIN,
  type Position,
  stepAt,
} from '../../disk/blob-id.js';
import type { Actor } from '../../disk/requests.js';
import type { Clock } from '../../runtime/clock.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { pipelined } from '../../runtime/tasks.js';
import { type Channels, FIRST_DATA_CHANNEL } from './channels.js';
import { predecessorOf, type Checkpoint } from './entry.js';
import type { AnyState } from './state.js';
import { inSlices, type StoredEntry, StoredLog } from './stored-log.js';

const MAX_BLOCK_ATTEMPTS = 8;
export const PARTS_IN_FLIGHT = 4;

interface Generation {
  generation: number;
  /** An earlier generation is known to have logged something. */
  hasRun: boolean;
}

/** Wins a new generation by blocking all earlier ones, on every group, in every pile that takes writes. */
export async function winGeneration(channels: Channels, issuer: string): Promise<Generation> {
  const { tablet } = channels;
  const [{ blockedGeneration, lastLogBlob }, { soft, hard }] = await Promise.all([
    channels.group(LOG_CHANNEL).discover({ actor: null, tablet }),
    channels.group(FIRST_DATA_CHANNEL).barrierOf(channels.name(FIRST_DATA_CHANNEL)),
  ]);
  if (generationAt(hard) === LAST_GENERATION) throw new Fault('GONE', 'it has been deleted');
  // A generation block may have been lost, and a generation that ran twice would give one id to different bytes.
  const used = [soft, lastLogBlob ? blobPosition(lastLogBlob) : ORIGIN].map(generationAt);
  let generation = Math.max(blockedGeneration + 1, ...used);
  for (let attempt = 1; ; attempt++) {
    if (generation > LAST_GENERATION) throw new Fault('GONE', 'it has been deleted');
    try {
      await Promise.all(channels.groups.map((group) => group.block({ tablet, generation, issuer })));
      return { generation: generation + 1, hasRun: soft > ORIGIN };
    } catch (error) {
      if (!isFault(error, 'BLOCKED') || attempt === MAX_BLOCK_ATTEMPTS) throw error;
      generation = error.generation + 1;
    }
  }
}

const describeEntry = (at: Position): string => `generation ${generationAt(at)}, step ${stepAt(at)}`;

/**
 * Reads a tablet's state from its log. With an actor, which must have won its generation, the result is exact.
 * Without one it is a warm-up beside the running instance, and leaves out the last entry, which may be in flight.
 */
export class LogReader<State extends AnyState> {
  /** Something was rescued that the piles in sync no longer take, so only a checkpoint can replace it. */
  needsCheckpoint = false;

  constructor(
    private readonly clock: Clock,
    private readonly channels: Channels,
    private readonly actor: Actor,
    private readonly newState: () => State,
  ) {}

  /** Goes on from `warm` if the log still leads there, and otherwise from the last checkpoint. */
  async read(warm: State | null): Promise<State> {
    const { actor, channels, clock } = this;
    const log = await StoredLog.read(clock, channels, actor, warm?.position ?? ORIGIN);
    const chain: StoredEntry[] = [];
    let checkpoint: Checkpoint | undefined;
    let at = log.head;
    while (at > (checkpoint?.position ?? ORIGIN)) {
      // A log that was cut behind a warm state has no hole, so nothing is searched for.
      const link = log.links.get(at) ?? (warm ? undefined : await log.entryAt(at));
      if (!link) break;
      chain.push(link);
      if (!warm) checkpoint ??= link.entry.snapshot;
      at = predecessorOf(at, link.entry);
    }
    if (warm && at !== warm.position) return this.read(null);
    if (!warm && at !== (checkpoint?.position ?? ORIGIN))
      throw new Fault('DAMAGED', `the entry of its log at ${describeEntry(at)} is missing or corrupt`);

    const state = warm ?? this.newState();
    if (checkpoint) {
      const parts = pipelined(checkpoint.parts, PARTS_IN_FLIGHT, async (id) => {
        const rows = await log.part(id);
        if (!rows) throw new Fault('DAMAGED', 'a part of its saved index is missing or corrupt');
        return rows;
      });
      await state.restore(checkpoint, parts);
    }
    await inSlices(
      clock,
      chain.reverse(),
      ({ id }) => blobSize(id),
      ({ id, entry }) => state.apply(id, entry),
    );
    this.needsCheckpoint = !(await channels.storeAgain(log.rescued, actor));
    return state;
  }
}
