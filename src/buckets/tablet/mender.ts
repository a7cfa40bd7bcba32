import { type BlobId, blobSize } from '../../disk/blob-id.js';
import { sum } from '../../runtime/tasks.js';
import type { Listed } from '../../tablets/log/listed.js';
import {
  currentName,
  decode,
  decodeVersion,
  describeKey,
  describeVersion,
  encode,
  encodeVersion,
  keyIn,
  KIND,
  listIn,
  listStart,
  multipartName,
  nameOf,
  olderName,
  partBlobsStart,
} from '../entries.js';
import { DELETED } from '../index/page.js';
import { type Index, PAST, type View } from '../index/view.js';
import type { Multipart, ObjectInfo, Version } from '../objects.js';
import { countEntry, noUsage } from '../usage.js';
import { locate, manifestOf } from './lists.js';
import type { BucketMachine } from './machine.js';

/** A salvage describes so many losses, and counts the rest. */
const MAX_NAMED = 10_000;

/**
 * Makes a bucket's entries agree with each other and with the blobs that are listed, after some entries were lost or
 * came back. A version whose blobs have been freed was replaced by a lost change, and goes. Each blob ends up with one
 * holder at most, or deleting one would free the other's.
 */
export class Mender {
  readonly lost: string[] = [];
  unnamed = 0;
  /** What the entries show of the settings, should those be lost. */
  readonly seen = { named: false, locked: false };
  /** The lists that stay, with the numbers of their parts if they are of a version. */
  readonly #lists = new Map<string, Set<number> | null>();

  constructor(
    private readonly machine: BucketMachine,
    private readonly index: Index,
    private readonly listed: Listed,
  ) {}

  async mend(): Promise<void> {
    // No transfer has outlasted the stop, and a lost entry may have given these blobs to an object.
    this.machine.uploads.clear();
    await this.#each(KIND.garbage, (_, name) => this.#write(name, DELETED));
    await this.#each(KIND.nullSerial, (_, name) => this.#write(name, DELETED));
    await this.#mendVersions();
    await this.#each(KIND.multipart, (view, name, value) => this.#mendMultipart(view, name, decode<Multipart>(value)));
    for (const kind of [KIND.blobs, KIND.part]) {
      await this.#each(kind, (_, name, value) => {
        const { list, number } = listIn(name);
        const numbers = this.#lists.get(list);
        const stays = kind === KIND.blobs ? decode<BlobId[]>(value).every((id) => this.listed.isNeeded(id)) : true;
        if (!stays || numbers === undefined || (numbers ? !numbers.has(number) : number === 0))
          this.#write(name, DELETED);
      });
    }
    const usage = noUsage();
    await this.#each('', (_, name, value) => countEntry(usage, name, value, 1));
    this.machine.usage = usage;
  }

  #write(name: string, value: string): void {
    this.machine.index.write(name, value);
  }

  #report(loss: string): void {
    if (this.lost.length < MAX_NAMED) this.lost.push(loss);
    else this.unnamed += 1;
  }

  #each(start: string, visit: (view: View, name: string, value: string) => unknown): Promise<void> {
    return this.index.read(async (view) => {
      const cursor = view.scan(start, start + PAST, { uncached: true });
      while (await cursor.nextLive()) await visit(view, cursor.key, cursor.value);
    });
  }

  async #mendVersions(): Promise<void> {
    /** The last version that stays. */
    let last = null as { key: string; serial: number } | null;
    await this.#each(KIND.version, async (view, name, value) => {
      const [key, version] = [keyIn(name), decodeVersion(value)];
      const { serial = 0, named = false, retention, held } = version;
      const isFirst = last?.key !== key;
      const stays = (isFirst || serial !== last?.serial) && (await this.#keep(view, key, version));
      if (!stays || (isFirst && name !== currentName(key))) this.#write(name, DELETED);
      if (!stays) return;
      if (isFirst && name !== currentName(key))
        this.#write(currentName(key), encodeVersion({ ...version, replacedMs: undefined }));
      if (!isFirst && !named && serial > 0) this.#write(nameOf(KIND.nullSerial, key), String(serial));
      if (!isFirst && last && serial > last.serial) await this.#putFirst(key, name, version);
      last = { key, serial: isFirst || !last ? serial : Math.min(last.serial, serial) };
      this.machine.serial = Math.max(this.machine.serial, serial);
      this.seen.named ||= named;
      this.seen.locked ||= retention !== undefined || held === true;
    });
  }

  /** An older entry has come back as the current one. */
  async #putFirst(key: string, name: string, version: Version): Promise<void> {
    const current = decodeVersion((await this.index.get(currentName(key))) ?? encodeVersion(version));
    const { serial = 0 } = current;
    if (serial >= (version.serial ?? 0)) return;
    this.#write(name, DELETED);
    this.#write(currentName(key), encodeVersion({ ...version, replacedMs: undefined }));
    this.#write(olderName(key, serial), encodeVersion({ ...current, replacedMs: version.modifiedMs }));
    if (!current.named && serial > 0) this.#write(nameOf(KIND.nullSerial, key), String(serial));
  }

  async #keep(view: View, key: string, version: Version): Promise<boolean> {
    const { list, sizeBytes } = version;
    let { blobs } = version;
    for (let offset = 0; list !== undefined && offset < sizeBytes;) {
      const page = (await locate(view, key, list, offset)).blobs;
      if (page.length === 0) break;
      blobs = blobs.concat(page);
      offset += sum(page.map(blobSize));
    }
    if (blobs[0] && this.listed.isNeeded(blobs[0])) return false;
    if (!blobs.every((id) => this.listed.has(id)) || sum(blobs.map(blobSize)) !== sizeBytes) {
      this.#report(`${describeVersion(key, version)} is removed: what was last written to it is lost`);
      return false;
    }
    if (!this.listed.need(blobs)) this.#report(`${describeVersion(key, version)} has lost its data`);
    if (list !== undefined)
      this.#lists.set(list, new Set([0, ...(await manifestOf(view, key, list)).map(([number]) => number)]));
    return true;
  }

  async #mendMultipart(view: View, name: string, multipart: Multipart): Promise<void> {
    const { key, id } = multipart;
    if (this.#lists.has(id)) return this.#write(name, DELETED);
    const [all, sizes] = [[] as BlobId[][], [] as number[]];
    const start = listStart(KIND.part, key, id);
    let isWhole = true;
    for (const parts = view.scan(`${start}0001`, start + PAST); await parts.nextLive();) {
      const [first, blobs] = [partBlobsStart(key, id, listIn(parts.key).number), [] as BlobId[]];
      for (const pages = view.scan(first, first + PAST); await pages.nextLive();)
        blobs.push(...decode<BlobId[]>(pages.value));
      const { sizeBytes } = decode<ObjectInfo>(parts.value);
      isWhole &&=
        sum(blobs.map(blobSize)) === sizeBytes &&
        blobs.every((blob) => this.listed.has(blob) && !this.listed.isNeeded(blob));
      all.push(blobs);
      sizes.push(sizeBytes);
    }
    if (!isWhole) {
      this.#report(`an unfinished upload of ${describeKey(key)} is aborted`);
      return this.#write(name, DELETED);
    }
    for (const blobs of all) this.listed.need(blobs);
    this.#lists.set(id, null);
    this.#write(multipartName(key, id), encode({ ...multipart, count: sizes.length, sizeBytes: sum(sizes) }));
  }
}
