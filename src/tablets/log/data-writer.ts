import {
  blobChannelIndex,
  type BlobId,
  blobId,
  blobPosition,
  type Position,
  positionOf,
  stepAt,
} from '../../disk/blob-id.js';
import type { Actor } from '../../disk/requests.js';
import type { PutOptions } from '../../proxyproxy/proxy-proxy.js';
import { required } from '../../runtime/errors.js';
import type { Channels } from './channels.js';
import type { SpaceShortage } from './space-shortage.js';

/** Gives the id of a blob within one step. */
export type Namer = (cookie: number, blob: Buffer) => BlobId;

/** Names and writes a generation's data blobs, and knows how far a barrier may go without harming one in flight. */
export class DataWriter {
  /** The steps whose blobs are neither in the log nor given up, lowest first. */
  readonly #unsettled = new Set<number>();
  readonly #withSpareRoom = new Set<number>();
  readonly #lastStepIn = new Map<number, number>();
  #step = 0;

  constructor(
    private readonly channels: Channels,
    private readonly actor: NonNullable<Actor>,
    private readonly shortage: SpaceShortage,
  ) {}

  /** Whether every channel's disks said, when last written, that they have room. */
  get hasSpareRoom(): boolean {
    return this.#withSpareRoom.size === this.channels.dataIndexes.length;
  }

  /** How far a soft barrier may go: every blob up to here is in the log, or has been given up. */
  get settledThrough(): Position {
    const [lowest = this.#step + 1] = this.#unsettled;
    return positionOf(this.actor.generation, lowest - 1);
  }

  /** The position of the channel's last blob. Before any write: this generation's start, past all older leftovers. */
  lastPositionIn(channel: number): Position {
    return positionOf(this.actor.generation, this.#lastStepIn.get(channel) ?? 0);
  }

  /** Begins a step, by default on the next channel in turn. Its blobs must be settled together. */
  open(on?: number): Namer {
    const { dataIndexes } = this.channels;
    const step = ++this.#step;
    const channel = on ?? required(dataIndexes[step % dataIndexes.length], 'data channel');
    this.#unsettled.add(step);
    this.#lastStepIn.set(channel, step);
    const [name, position] = [this.channels.name(channel), positionOf(this.actor.generation, step)];
    return (cookie, blob) => blobId(name, position, cookie, blob.length);
  }

  async write(ids: BlobId[], data: Buffer[], options: PutOptions): Promise<void> {
    if (!ids[0]) return;
    const channel = blobChannelIndex(ids[0]);
    let hasSpareRoom = false;
    try {
      ({ roomy: hasSpareRoom } = await this.channels.group(channel).put({ actor: this.actor, ids, data, ...options }));
      this.shortage.note(hasSpareRoom);
    } finally {
      if (hasSpareRoom) this.#withSpareRoom.add(channel);
      else this.#withSpareRoom.delete(channel);
    }
  }

  /** Lets barriers pass these blobs. Each must be in the log, so that its Keep is on its way, or be given up. */
  settle(ids: BlobId[]): void {
    for (const id of ids) this.#unsettled.delete(stepAt(blobPosition(id)));
  }
}
