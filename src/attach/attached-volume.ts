import type { Channel } from '../frontends/nbd/client.js';
import { type Device, Failure } from '../frontends/nbd/export.js';
import { COMMAND, COMMAND_FLAG, type Request } from '../frontends/nbd/protocol.js';
import { Slabs } from '../frontends/nbd/slabs.js';
import { Hangup } from '../frontends/nbd/wire.js';
import { lengthOf } from '../runtime/buffers.js';
import { PilebridgeError } from '../runtime/errors.js';
import { Fault } from '../runtime/fault.js';
import type { Logger } from '../runtime/runtime.js';
import { deferred, ignore, mapLimited } from '../runtime/tasks.js';
import { MiB } from '../runtime/units.js';
import { rangesOverlap } from '../volumes/geometry.js';
import { type Change, Unflushed } from './unflushed.js';

/** Changes wait while this much is unflushed. A flush starts by itself at half of it. */
const MAX_UNFLUSHED_BYTES = 128 * MiB;
const REPLAYS_AT_ONCE = 64;
const DESCRIPTOR_BYTES = 8;

interface Changing {
  change: Change;
  done: Promise<void>;
}

/**
 * A volume whose requests outlive the connections that carry them. Each is sent until it is answered, and each
 * acknowledged change is kept until a flush has covered it. So the client sees neither a lost connection nor the loss
 * of its unflushed writes.
 *
 * `Uplink` hands it each new connection with `use`. If the tablet has logged a loss, the node closes the connection
 * instead of answering a read or flush, and the next one comes with `replay`. All that is kept is then sent again before
 * any other request. After `end`, requests fail with STOPPED.
 */
export class AttachedVolume implements Device {
  sizeBytes = 0;
  /** An earlier process under this holder's name may have left unflushed writes, of which this one has no copy. */
  inherits = false;
  readonly #unflushed = new Unflushed();
  readonly #changing = new Set<Changing>();
  #channel: Channel | null = null;
  #nextChannel = deferred();
  #ownFlush: Promise<void> | null = null;
  /** Writes are lost that could not be sent again, which the client's next flush must tell. */
  #owesLoss = false;

  constructor(
    private readonly log: Logger,
    private readonly maxUnflushedBytes = MAX_UNFLUSHED_BYTES,
  ) {}

  /** Throws `Hangup` if the connection is lost during the replay. */
  async use(channel: Channel, sizeBytes: number, replay: boolean): Promise<void> {
    if (replay) await this.#replay(channel);
    this.sizeBytes = sizeBytes;
    this.#channel = channel;
    this.#nextChannel.resolve();
    this.#nextChannel = deferred();
    if (this.inherits) this.#flushByItself().catch(ignore);
  }

  end(): void {
    this.#channel = null;
    this.#nextChannel.reject(new Fault('STOPPED', 'the volume is no longer attached'));
  }

  read(offset: number, length: number): Promise<Buffer[]> {
    return this.#send({ command: COMMAND.read, flags: 0, offset, length });
  }

  sent(reply: Buffer[]): void {
    Slabs.giveBack(reply);
  }

  write(offset: number, payload: Buffer[], sync: boolean): Promise<void> {
    const flags = sync ? COMMAND_FLAG.fua : 0;
    return this.#change({ command: COMMAND.write, flags, offset, length: lengthOf(payload), payload });
  }

  zero(offset: number, length: number, sync: boolean, keepSpace: boolean): Promise<void> {
    const flags = (sync ? COMMAND_FLAG.fua : 0) | (keepSpace ? COMMAND_FLAG.noHole : 0);
    return this.#change({ command: COMMAND.writeZeroes, flags, offset, length });
  }

  async flush(): Promise<boolean> {
    await this.#flush();
    const whole = !this.#owesLoss;
    this.#owesLoss = false;
    return whole;
  }

  async map(offset: number, length: number): Promise<{ length: number; hole: boolean }[]> {
    const bytes = Buffer.concat(await this.#send({ command: COMMAND.blockStatus, flags: 0, offset, length }));
    return Array.from({ length: bytes.length / DESCRIPTOR_BYTES }, (_, index) => ({
      length: bytes.readUInt32BE(index * DESCRIPTOR_BYTES),
      hole: bytes.readUInt32BE(index * DESCRIPTOR_BYTES + 4) !== 0,
    }));
  }

  /** Makes all that was acknowledged durable. Throws if some is lost that the client has not been told of. */
  async settle(): Promise<void> {
    await this.#flush();
    if (!this.#owesLoss) return;
    throw new PilebridgeError(
      'FAULT',
      'Unflushed writes may be lost, and no client has been told yet. So the volume stays held.',
      'Attach it again under the same name, and its next flush fails. Then check its file system.',
    );
  }

  /** Asks the node to end the hold, and resolves when the connection has closed, whether or not it did. */
  async disconnect(): Promise<void> {
    const channel = this.#channel ?? (await this.#awaitChannel());
    this.#channel = null;
    await channel.disconnect();
  }

  #flushByItself(): Promise<void> {
    return (this.#ownFlush ??= this.#flush().finally(() => (this.#ownFlush = null)));
  }

  /** While a loss is owed, the tablet must go on reporting it, since this process may die before it has told. */
  async #flush(): Promise<void> {
    const { position } = this.#unflushed;
    await this.#send(() => ({
      command: COMMAND.flush,
      flags: this.#owesLoss ? COMMAND_FLAG.untold : 0,
      offset: 0,
      length: 0,
    }));
    this.#unflushed.dropBefore(position);
    this.inherits = false;
  }

  /** Overlapping changes go one after the other, so that they are kept in the order in which they landed. */
  #change(change: Change): Promise<void> {
    const earlier: Promise<void>[] = [];
    for (const other of this.#changing) if (rangesOverlap(other.change, change)) earlier.push(other.done);
    const changing = { change, done: this.#apply(change, earlier).finally(() => this.#changing.delete(changing)) };
    this.#changing.add(changing);
    return changing.done;
  }

  async #apply(change: Change, earlier: Promise<void>[]): Promise<void> {
    if (earlier.length > 0) await Promise.allSettled(earlier);
    while (this.#unflushed.sizeBytes >= this.maxUnflushedBytes) await this.#flushByItself();
    await this.#send(change, change.payload);
    this.#unflushed.add(change);
    if (2 * this.#unflushed.sizeBytes >= this.maxUnflushedBytes && !this.#ownFlush) this.#flushByItself().catch(ignore);
  }

  async #send(request: Request | (() => Request), payload?: Buffer[]): Promise<Buffer[]> {
    for (;;) {
      const channel = this.#channel ?? (await this.#awaitChannel());
      try {
        return await channel.request(typeof request === 'function' ? request() : request, payload);
      } catch (error) {
        if (!(error instanceof Hangup)) throw error;
        if (this.#channel === channel) this.#channel = null;
      }
    }
  }

  async #awaitChannel(): Promise<Channel> {
    while (!this.#channel) await this.#nextChannel.promise;
    return this.#channel;
  }

  async #replay(channel: Channel): Promise<void> {
    const parts = this.#unflushed.outcome();
    this.log.warn({ changes: parts.length }, 'every replica restarted, so the unflushed changes are sent again');
    const giveUp = (cause: string): void => {
      if (!this.#owesLoss) this.log.error({ cause }, 'unflushed writes may be lost, so the next flush will fail');
      this.#owesLoss = true;
    };
    if (this.inherits) giveUp('an earlier process under this name wrote them');
    await mapLimited(parts, REPLAYS_AT_ONCE, ({ payload, ...part }) =>
      channel.request({ ...part, flags: part.flags & ~COMMAND_FLAG.fua }, payload).catch((error: unknown) => {
        if (!(error instanceof Failure)) throw error;
        giveUp(error.message);
      }),
    );
  }
}
