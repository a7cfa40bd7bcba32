import { type BlobId, blobSize } from '../../disk/blob-id.js';
import { batches, sum } from '../../runtime/tasks.js';
import type { Listed } from '../../tablets/log/listed.js';
import {
  currentName,
  decode,
  decodeVersion,
  describeKey,
  describeVersion,
  encode,
  encodeVersion,
  garbageName,
  idOf,
  isCurrent,
  keyIn,
  KIND,
  listIn,
  listStart,
  multipartName,
  nameOf,
  olderName,
  partBlobsStart,
} from '../entries.js';
import { DELETED, type Pair } from '../index/page.js';
import { isDirectory, isLeaf } from '../index/table.js';
import { type Index, PAST, type View } from '../index/view.js';
import { type Garbage, isLocked, type Multipart, type ObjectInfo, type Retention, type Version } from '../objects.js';
import { countEntry, noUsage } from '../usage.js';
import { locate, manifestOf } from './lists.js';
import type { BucketMachine } from './machine.js';
import { findVersion } from './versions.js';

/** A salvage describes so many losses, and counts the rest. */
const MAX_NAMED = 10_000;
const STRAYS_IN_ENTRY = 256;

/** What the replay of a damaged log has passed over. */
export interface Replayed {
  /** The current versions that were replaced in memory, oldest first. */
  replaced: Pair[];
  /** The blobs and lists that were given up for good, although they may still be listed. */
  dropped: Set<string>;
}

/** Of two entries for one version either may be the later, so no lock of either is lost. */
function withLocksOf(version: Version, { held, retention }: Version): Version {
  const strength = ({ mode, untilMs }: Retention): number => (mode === 'COMPLIANCE' ? untilMs : -1 / untilMs);
  const isStronger = retention && (!version.retention || strength(retention) > strength(version.retention));
  return { ...version, ...(held && { held }), ...(isStronger && { retention }) };
}

/**
 * Makes a bucket's entries agree with each other and with the blobs that are listed, after some entries were lost or
 * came back. A version whose blobs have been freed was replaced by a lost change, and goes. Each blob ends up with one
 * holder at most, or deleting one would free the other's. A version that a lost change had only moved beneath a newer one
 * is found again among the hidden entries.
 */
export class Mender {
  readonly lost: string[] = [];
  unnamed = 0;
  /** The payloads that nothing names any more. */
  readonly strays = { count: 0, bytes: 0 };
  /** What the entries show of the settings, should those be lost. */
  readonly seen = { named: false, locked: false };
  /** The lists that stay, with the numbers of their parts if they are of a version. */
  readonly #lists = new Map<string, Set<number> | null>();

  constructor(
    private readonly machine: BucketMachine,
    private readonly index: Index,
    private readonly listed: Listed,
    private readonly replayed: Replayed,
  ) {}

  async mend(nowMs: number): Promise<void> {
    // No transfer has outlasted the stop, and a lost entry may have given these blobs to an object.
    this.machine.uploads.clear();
    await this.#each(KIND.garbage, (_, name, value) => {
      const { blobs, list, spare } = decode<Garbage>(value);
      for (const id of list === undefined || spare ? blobs : [list]) this.replayed.dropped.add(id);
      this.#write(name, DELETED);
    });
    await this.#each(KIND.nullSerial, (_, name) => this.#write(name, DELETED));
    await this.#mendVersions();
    if (this.seen.named) await this.#findHidden(nowMs);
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
    this.#discardStrays();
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
    /** The key of the last version that stays, and the serial of its current one. */
    let last = null as { key: string; serial: number } | null;
    let twin = null as [name: string, Version] | null;
    await this.#each(KIND.version, async (view, name, value) => {
      const [key, stored] = [keyIn(name), decodeVersion(value)];
      const { serial = 0 } = stored;
      if (isCurrent(name) && (await view.get(olderName(key, serial))) !== undefined) {
        twin = [olderName(key, serial), stored];
        this.#write(name, DELETED);
        return;
      }
      const version = twin?.[0] === name ? withLocksOf(stored, twin[1]) : stored;
      if (!(await this.#keep(view, key, version))) {
        this.#write(name, DELETED);
        return;
      }
      const isNewest = last?.key !== key || serial > last.serial;
      if (isNewest) last = { key, serial };
      if (isNewest && !isCurrent(name)) {
        this.#write(name, DELETED);
        await this.#makeCurrent(key, version);
      } else if (!isNewest && (version !== stored || !version.named)) this.#makeOlder(key, version);
    });
  }

  async #makeCurrent(key: string, version: Version): Promise<void> {
    const [, before] = (await findVersion(this.index, { key })) ?? [];
    if (before) this.#makeOlder(key, { ...before, replacedMs: version.modifiedMs });
    this.#write(currentName(key), encodeVersion({ ...version, replacedMs: undefined }));
  }

  #makeOlder(key: string, version: Version): void {
    const { serial = 0, named } = version;
    this.#write(olderName(key, serial), encodeVersion(version));
    if (!named && serial > 0) this.#write(nameOf(KIND.nullSerial, key), String(serial));
  }

  /** Newest first, so that a version comes back with its last labels. */
  async #findHidden(nowMs: number): Promise<void> {
    for (const [name, value] of this.replayed.replaced.toReversed()) await this.#unhide(name, value, nowMs);
    for (const run of this.index.state.runs) {
      const cursor = this.index.viewOf([], [run]).scan(KIND.version, KIND.version + PAST, { uncached: true });
      while (await cursor.nextLive()) if (isCurrent(cursor.key)) await this.#unhide(cursor.key, cursor.value, nowMs);
    }
  }

  /** Enters a version again that nobody has deleted, as its kept data or its lock shows. */
  async #unhide(name: string, value: string, nowMs: number): Promise<void> {
    const [key, version] = [keyIn(name), decodeVersion(value)];
    const { list, serial = 0, retention } = version;
    const holding = list ?? version.blobs[0];
    if (holding !== undefined && (this.replayed.dropped.has(holding) || this.#lists.has(holding))) return;
    const [first] =
      list === undefined ? version.blobs : (await this.index.read((view) => locate(view, key, list, 0))).blobs;
    const isStray = first !== undefined && this.listed.isStray(first) && !this.replayed.dropped.has(first);
    if (!isStray && (version.sizeBytes > 0 || !isLocked({ retention }, nowMs, true))) return;
    const [, current] = (await findVersion(this.index, { key })) ?? [];
    if ((!version.named && !current?.named) || (await findVersion(this.index, { key, version: idOf(version) }))) return;
    if (!(await this.index.read((view) => this.#keep(view, key, version)))) return;
    if (!current || serial > (current.serial ?? 0)) await this.#makeCurrent(key, version);
    else this.#makeOlder(key, { ...version, replacedMs: nowMs });
  }

  /** As garbage entries they are freed for certain, however many they are and wherever the salvage is killed. */
  #discardStrays(): void {
    const isPayload = (id: BlobId): boolean => !isLeaf(id) && !isDirectory(id);
    const strays = this.listed.idsWhere(({ id, stored, keep, needed }) => stored && keep && !needed && isPayload(id));
    for (const blobs of batches(strays, STRAYS_IN_ENTRY)) {
      this.listed.need(blobs);
      this.strays.count += blobs.length;
      this.strays.bytes += sum(blobs.map(blobSize));
      this.#write(garbageName(blobs[0] ?? ''), encode({ key: '', blobs, spare: true } satisfies Garbage));
    }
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
    this.machine.serial = Math.max(this.machine.serial, version.serial ?? 0);
    this.seen.named ||= version.named === true;
    this.seen.locked ||= version.retention !== undefined || version.held === true;
    return true;
  }

  async #mendMultipart(view: View, name: string, multipart: Multipart): Promise<void> {
    const { key, id } = multipart;
    if (this.#lists.has(id)) {
      this.#write(name, DELETED);
      return;
    }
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
      this.#write(name, DELETED);
      return;
    }
    for (const blobs of all) this.listed.need(blobs);
    this.#lists.set(id, null);
    this.#write(multipartName(key, id), encode({ ...multipart, count: sizes.length, sizeBytes: sum(sizes) }));
  }
}
