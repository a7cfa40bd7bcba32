import { type BlobId, blobPosition, blobSize, END, LOG_CHANNEL, ORIGIN, type Position } from '../../disk/blob-id.js';
import type { Actor, BlobFacts } from '../../disk/requests.js';
import type { Clock } from '../../runtime/clock.js';
import { batches } from '../../runtime/tasks.js';
import { KiB } from '../../runtime/units.js';
import { type Blobs, type Channels, OutdatedRecord } from './channels.js';
import { decodeBlob, type LogEntry, predecessorOf } from './entry.js';

const SLICE_BYTES = 128 * KiB;

export interface StoredEntry {
  id: BlobId;
  position: Position;
  entry: LogEntry<unknown>;
}

/** Lets other work in between slices. A long log would otherwise hold up every request on this node. */
export async function inSlices<T>(
  clock: Clock,
  items: Iterable<T>,
  bytesOf: (item: T) => number,
  handle: (item: T) => unknown,
): Promise<void> {
  let isFirst = true;
  for (const slice of batches(items, SLICE_BYTES, bytesOf)) {
    if (!isFirst) await new Promise<void>((resolve) => clock.defer(resolve));
    isFirst = false;
    for (const item of slice) handle(item);
  }
}

/** Runs `work` again for as long as the log names more groups than it was given. */
export async function onAllGroups<T>(groups: number[], work: (groups: number[]) => Promise<T>): Promise<T> {
  try {
    return await work(groups);
  } catch (error) {
    if (error instanceof OutdatedRecord) return onAllGroups(error.groups, work);
    throw error;
  }
}

/**
 * What the disks hold of a tablet's log. An unreadable entry matters only once it is asked for. With an actor, it is
 * then looked for in the other stores.
 */
export class StoredLog {
  /** The entries that can be read, oldest first unless they were rescued. */
  readonly links = new Map<Position, StoredEntry>();
  /** What was asked for and found only in other stores. */
  readonly rescued: Blobs = new Map();
  /** The last entry that counts, whether or not it can be read. */
  head = ORIGIN;
  readonly #listed: BlobFacts[] = [];
  #elsewhere: Map<Position, [BlobId, Buffer]> | null = null;

  private constructor(
    private readonly channels: Channels,
    private readonly actor: Actor,
    private readonly after: Position,
  ) {}

  static async read(clock: Clock, channels: Channels, actor: Actor, after: Position): Promise<StoredLog> {
    const log = new StoredLog(channels, actor, after);
    for await (const items of channels.pages(LOG_CHANNEL, after + END, actor, { restore: actor !== null }))
      log.#listed.push(...items);
    const stored = log.#listed.filter((facts) => facts.stored).map(({ id }) => id);
    await inSlices(
      clock,
      (await channels.read(stored, actor)).found,
      ([id]) => blobSize(id),
      ([id, bytes]) => log.#link(id, bytes),
    );
    log.head = await log.#findHead(stored.at(-1));
    return log;
  }

  async entryAt(position: Position): Promise<StoredEntry | undefined> {
    if (this.links.has(position) || !this.actor || position <= this.after) return this.links.get(position);
    const blob = (await this.#searchElsewhere()).get(position);
    if (!blob) return undefined;
    this.rescued.set(...blob);
    this.#link(...blob);
    return this.links.get(position);
  }

  /** Every position at which an entry lies or has lain, lowest first. */
  async positions(): Promise<Position[]> {
    const elsewhere = await this.#searchElsewhere();
    return [...new Set([...this.#listed.map(({ id }) => blobPosition(id)), ...elsewhere.keys()])].sort();
  }

  /** The rows in a part of a checkpoint. */
  async part(id: BlobId): Promise<unknown[] | undefined> {
    const { actor, channels } = this;
    let bytes = (await channels.read([id], actor)).found.get(id);
    if (!bytes && actor) {
      bytes = (await channels.seek([id], actor)).get(id);
      if (bytes) this.rescued.set(id, bytes);
    }
    return bytes && (decodeBlob(bytes) as unknown[]);
  }

  /** A generation's first entry names its groups before any blob lies there, and each checkpoint's names them again. */
  #link(id: BlobId, bytes: Buffer): void {
    const entry = decodeBlob(bytes) as LogEntry<unknown>;
    const { groups = [] } = entry.owner ?? {};
    if (groups.length > this.channels.groupIds.length) throw new OutdatedRecord(groups);
    this.links.set(blobPosition(id), { id, position: blobPosition(id), entry });
  }

  async #findHead(lastStored: BlobId | undefined): Promise<Position> {
    const { actor, channels } = this;
    // A Keep marks an entry as acknowledged, so the entry counts even if it is missing. Not so after a force recovery,
    // which has given up the entries that had not reached its pile.
    const epoch = lastStored && this.links.get(blobPosition(lastStored))?.entry.epoch;
    const forced = epoch !== undefined && epoch !== channels.epoch;
    const last = this.#listed.findLast(({ stored }) => stored || !forced);
    if (!last) return ORIGIN;
    const link = await this.entryAt(blobPosition(last.id));
    if (!link) return blobPosition(last.id);
    const before = predecessorOf(link.position, link.entry);
    if (!actor) return before;
    if (last.keep) return link.position;
    // Only the last entry can be unacknowledged. It counts if the blobs beside it were written too, sound or not.
    const { parallel } = link.entry;
    const { found, corrupt } = await channels.read(parallel, actor, { restore: true });
    return found.size + corrupt.length === parallel.length ? link.position : before;
  }

  /** Fetches at once all entries that are lacking, since each search may wait for nodes that are down. */
  async #searchElsewhere(): Promise<Map<Position, [BlobId, Buffer]>> {
    if (this.#elsewhere) return this.#elsewhere;
    const { actor, channels } = this;
    const known = new Set([...this.#listed.map(({ id }) => id), ...(await channels.listElsewhere(LOG_CHANNEL))]);
    const lacking = [...known].filter((id) => blobPosition(id) > this.after && !this.links.has(blobPosition(id)));
    const found = await channels.seek(lacking, actor);
    return (this.#elsewhere = new Map([...found].map((blob) => [blobPosition(blob[0]), blob])));
  }
}
