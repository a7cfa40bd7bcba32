import {
  type BlobId,
  blobPosition,
  blobSize,
  END,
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
import { batches, pipelined } from '../../runtime/tasks.js';
import { KiB } from '../../runtime/units.js';
import { type Channels, missingBlobs } from './channels.js';
import { decodeBlob, type LogEntry, predecessorOf, type Snapshot } from './entry.js';
import type { AnyState } from './state.js';

const MAX_BLOCK_ATTEMPTS = 8;
const PARTS_IN_FLIGHT = 4;
const SLICE_BYTES = 128 * KiB;

interface Link {
  position: Position;
  entry: LogEntry<unknown>;
  sizeBytes: number;
}

/** Wins a new generation by blocking all earlier ones, on every group, in every pile that takes writes. */
export async function winGeneration(channels: Channels, issuer: string): Promise<number> {
  const { tablet } = channels;
  const { blockedGeneration } = await channels.group(LOG_CHANNEL).discover({ actor: null, tablet });
  let generation = blockedGeneration + 1;
  for (let attempt = 1; ; attempt++) {
    if (generation > LAST_GENERATION) throw new Fault('GONE', 'it has been deleted');
    try {
      await Promise.all(channels.groups.map((group) => group.block({ tablet, generation, issuer })));
      return generation + 1;
    } catch (error) {
      if (!isFault(error, 'BLOCKED') || attempt === MAX_BLOCK_ATTEMPTS) throw error;
      generation = error.generation + 1;
    }
  }
}

/**
 * Reads a tablet's state from its log. With an actor, which must have won its generation, the result is exact.
 * Without one it is a warm-up beside the running instance, and leaves out the last entry, which may be in flight.
 */
export class LogReader<State extends AnyState> {
  constructor(
    private readonly clock: Clock,
    private readonly channels: Channels,
    private readonly actor: Actor,
    private readonly newState: () => State,
  ) {}

  /** Goes on from `warm` if the log still leads there, and otherwise from the last snapshot. */
  async read(warm: State | null): Promise<State> {
    const { links, head } = await this.#readLinks(warm?.position ?? ORIGIN);
    const chain: Link[] = [];
    let snapshot: Snapshot | undefined;
    let at = head;
    for (let link = links.get(at); link && at > (snapshot?.position ?? ORIGIN); link = links.get(at)) {
      chain.push(link);
      if (!warm) snapshot ??= link.entry.snapshot;
      at = predecessorOf(at, link.entry);
    }
    if (warm && at !== warm.position) return this.read(null);
    if (!warm && at !== (snapshot?.position ?? ORIGIN)) {
      throw new Fault('DAMAGED', `its log lacks the entry at generation ${generationAt(at)}, step ${stepAt(at)}`);
    }

    const state = warm ?? this.newState();
    if (snapshot)
      await state.restore(
        snapshot,
        pipelined(snapshot.parts, PARTS_IN_FLIGHT, (id) => this.#readPart(id)),
      );
    await this.#inSlices(
      chain.reverse(),
      ({ sizeBytes }) => sizeBytes,
      ({ position, entry, sizeBytes }) => state.apply(position, entry, sizeBytes),
    );
    return state;
  }

  /** After a force recovery nothing vouches for the pile's data, so every blob is looked for. */
  async verifyBlobs(state: State): Promise<void> {
    const lists = await Promise.all(
      this.channels.dataIndexes.map((index) => this.channels.list(index, '', this.actor, false)),
    );
    const stored = new Set(lists.flat());
    const missing = [...state.machine.blobs()].filter((id) => !stored.has(id));
    if (missing.length > 0) throw missingBlobs(missing);
  }

  async #readLinks(after: Position): Promise<{ links: Map<Position, Link>; head: Position }> {
    const { actor, channels } = this;
    const ids = await channels.list(LOG_CHANNEL, after + END, actor, actor !== null);
    const links = new Map<Position, Link>();
    await this.#inSlices(
      await channels.read(ids, actor),
      ([id]) => blobSize(id),
      ([id, bytes]) => {
        const position = blobPosition(id);
        links.set(position, { position, entry: decodeBlob(bytes) as LogEntry<unknown>, sizeBytes: blobSize(id) });
      },
    );
    const lastId = ids.at(-1);
    const last = lastId && links.get(blobPosition(lastId));
    if (!last) return { links, head: lastId ? blobPosition(lastId) : ORIGIN };
    // Only the last entry can be unacknowledged. It counts if the blobs written beside it made it too.
    const { parallel } = last.entry;
    const whole = actor !== null && (await channels.read(parallel, actor, true)).size === parallel.length;
    return { links, head: whole ? last.position : predecessorOf(last.position, last.entry) };
  }

  /** A long log would otherwise hold up every request on this node, those for the running instance too. */
  async #inSlices<T>(items: Iterable<T>, bytesOf: (item: T) => number, handle: (item: T) => unknown): Promise<void> {
    let isFirst = true;
    for (const slice of batches(items, SLICE_BYTES, bytesOf)) {
      if (!isFirst) await new Promise<void>((resolve) => this.clock.defer(resolve));
      isFirst = false;
      for (const item of slice) handle(item);
    }
  }

  async #readPart(id: BlobId): Promise<unknown[]> {
    const bytes = (await this.channels.read([id], this.actor)).get(id);
    if (!bytes) throw missingBlobs([id]);
    return decodeBlob(bytes) as unknown[];
  }
}
