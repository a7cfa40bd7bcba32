import { crc32 } from '@node-rs/crc32';
import { hasCode, messageOf } from '../../runtime/errors.js';
import { Fault } from '../../runtime/fault.js';
import type { Folder } from '../../runtime/files.js';
import type { Runtime } from '../../runtime/runtime.js';
import { type Deferred, deferred, sum } from '../../runtime/tasks.js';
import type { JournalPosition, Location, Mutation } from './entry.js';
import { encodeRecord, HEADER_BYTES, PREVIOUS_SIZE_KEY } from './journal-record.js';
import type { Segments } from './segments.js';
import type { SpaceGuard } from './space-guard.js';

interface OpenRecord {
  payloads: Buffer[];
  payloadBytes: number;
  mutations: Mutation[];
  synced: Deferred<void>;
}

interface SealedRecord {
  position: JournalPosition;
  parts: Buffer[];
  sizeBytes: number;
  synced: Deferred<void>;
}

/**
 * The engine's append-only source of truth: checksummed records of payloads and index changes, in segment files. One
 * record is written and synced at a time, so a crash can tear only the last. Whatever arrives during one sync shares
 * the next record, and the next sync.
 *
 * `Engine` creates it where the replay ended, calls `addPayload` and `add`, and waits on `durable`. `Maintenance` calls
 * `seal` to get the position of an index checkpoint. A write waits for room on a full file system. Any other failure to
 * write or sync stops the node.
 */
export class Journal {
  #tail: JournalPosition;
  #synced: JournalPosition;
  #open: OpenRecord | null = null;
  readonly #sealed: SealedRecord[] = [];
  #last = Promise.resolve();
  #writing = false;
  #previousBytes: number;
  #failure: Fault | null = null;

  constructor(
    private readonly runtime: Runtime,
    private readonly storeId: string,
    private readonly folder: Folder,
    private readonly segments: Segments,
    private readonly space: SpaceGuard,
    tail: JournalPosition,
  ) {
    this.#tail = tail;
    this.#synced = tail;
    this.#previousBytes = segments.sizes.get(tail.segment - 1) ?? 0;
  }

  /** The segment that is being appended to. */
  get segment(): number {
    return this.#tail.segment;
  }

  /** The only call that may end a record, so mutations without a payload that are made in one go are atomic. */
  addPayload(payload: Buffer): Location {
    if (this.#tail.offset + (this.#open?.payloadBytes ?? 0) >= this.space.segmentBytes) this.seal();
    const record = this.#record();
    const offset = this.#tail.offset + HEADER_BYTES + record.payloadBytes;
    record.payloads.push(payload);
    record.payloadBytes += payload.length;
    this.space.note(payload.length);
    return [this.#tail.segment, offset, payload.length, crc32(payload)];
  }

  add(mutation: Mutation): void {
    this.#record().mutations.push(mutation);
  }

  /** Resolves once everything added so far survives a power loss. */
  durable(): Promise<void> {
    return this.#last;
  }

  /** Ends the open record, and returns where the next one will lie. */
  seal(startSegment = false): JournalPosition {
    const record = this.#open;
    if (record) {
      const position = this.#tail;
      const parts = encodeRecord(this.storeId, position, record.payloads, record.payloadBytes, record.mutations);
      const sizeBytes = sum(parts.map((part) => part.length));
      this.space.note(sizeBytes - record.payloadBytes);
      this.#sealed.push({ position, parts, sizeBytes, synced: record.synced });
      this.#tail = { segment: position.segment, offset: position.offset + sizeBytes };
      this.#open = null;
    }
    if (this.#tail.offset >= (startSegment ? 1 : this.space.segmentBytes)) {
      this.#previousBytes = this.#tail.offset;
      this.#tail = { segment: this.#tail.segment + 1, offset: 0 };
    }
    return this.#tail;
  }

  async read([segment, offset, sizeBytes, crc]: Location): Promise<Buffer> {
    if (segment > this.#synced.segment || (segment === this.#synced.segment && offset >= this.#synced.offset)) {
      await this.durable();
    }
    if (!this.segments.sizes.has(segment)) throw new Fault('CORRUPT', `journal segment ${segment} is missing`);
    const payload = await this.segments
      .use(segment, (file) => file.read(offset, sizeBytes))
      .catch((error: unknown) => {
        const code = hasCode(error, 'EIO', 'ENOENT') ? 'CORRUPT' : 'UNREACHABLE';
        throw new Fault(code, `journal segment ${segment} cannot be read: ${messageOf(error)}`);
      });
    if (payload.length === sizeBytes && crc32(payload) === crc) return payload;
    throw new Fault('CORRUPT', `the payload at byte ${offset} of journal segment ${segment} fails its checksum`);
  }

  #record(): OpenRecord {
    if (this.#failure) throw this.#failure;
    if (this.#open) return this.#open;
    this.#open = { payloads: [], payloadBytes: 0, mutations: [], synced: deferred() };
    if (this.#tail.offset === 0)
      this.#open.mutations.push([PREVIOUS_SIZE_KEY, { value: this.#previousBytes, payload: null }]);
    this.#last = this.#open.synced.promise;
    if (!this.#writing) {
      this.#writing = true;
      this.runtime.clock.defer(() => void this.#writeAll());
    }
    return this.#open;
  }

  async #writeAll(): Promise<void> {
    try {
      for (;;) {
        if (this.#sealed.length === 0) this.seal();
        const [record] = this.#sealed;
        if (!record) break;
        await this.#write(record);
        this.#sealed.shift();
        record.synced.resolve();
      }
      this.#writing = false;
    } catch (error) {
      // After a failed sync the page cache no longer tells what is on the disk. Only a restart finds out.
      this.#failure = new Fault('UNREACHABLE', 'the disk has failed');
      for (const record of [...this.#sealed, this.#open]) record?.synced.reject(this.#failure);
      this.runtime.crash(error);
    }
  }

  async #write({ position: { segment, offset }, parts, sizeBytes }: SealedRecord): Promise<void> {
    await this.space.withRoom(() => this.segments.use(segment, (file) => file.write(offset, parts)));
    await this.segments.use(segment, (file) => file.sync());
    if (offset === 0) await this.folder.sync();
    this.segments.sizes.set(segment, offset + sizeBytes);
    this.#synced = { segment, offset: offset + sizeBytes };
    this.space.noteWritten(sizeBytes);
  }
}
