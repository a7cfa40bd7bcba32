import { isOutOfFiles } from '../../runtime/descriptors.js';
import { hasCode, messageOf } from '../../runtime/errors.js';
import { Fault, isFault } from '../../runtime/fault.js';
import { type File, type Folder, isDenied } from '../../runtime/files.js';
import { OpenFiles } from '../../runtime/open-files.js';
import type { Runtime } from '../../runtime/runtime.js';
import { allFinished, ignore, mapLimited } from '../../runtime/tasks.js';
import type { Engine } from '../engine/engine.js';
import { isOutOfSpace } from '../engine/space-guard.js';
import { COVER_BYTES } from './cover-map.js';
import { DamagedFiles } from './damaged-files.js';
import { behindCovers, LayerFile } from './layer-file.js';
import { ROW_BYTES } from './requests.js';
import { AFTER_BLOCKS, RowFile, TABLE_BYTES } from './row-file.js';
import { HEADER_BYTES } from './row-header.js';
import { RowLedger } from './row-ledger.js';
import { parseRowName, ROW_NAME } from './row-names.js';

const OPENED_AT_ONCE = 16;

export interface Row {
  readonly name: string;
  allocatedBytes: number;
  /** The longest that its file was seen to be. It never shrinks. */
  lengthBytes: number;
  /** An earlier run wrote the file, and this run has not opened it yet. */
  inherited: boolean;
  /** Why its file does not count as the row's. It then answers MISSING until it is created again. */
  flaw: string | null;
  /** How many changes have ended, and how many of them a sync has covered. */
  changes: number;
  synced: number;
  syncing: Promise<void> | null;
  /** How many changes had ended at the last flush, and whether that was one more than at the flush before. */
  flushAsked: number;
  flushesEach: boolean;
  /** `allocatedBytes` may be too high. */
  changed: boolean;
}

const isAboveBase = (name: string): boolean => parseRowName(name).layer > 0;
const rowPartOf = (name: string, whole: File): File => (isAboveBase(name) ? behindCovers(whole) : whole);

const CUT_SHORT = 'is cut short';
const OLDER = 'is older than recorded';
const NOT_THERE = 'is not there';

/**
 * The files of the rows on one disk. It creates, opens, syncs and removes them, and lets only sound ones be used. A
 * file that is missing, shorter or older than `RowLedger` has recorded, or that is another row's, answers MISSING and
 * is never read as zeros.
 *
 * `Replicas` calls `start` once, `create` for a new or lost row, `use` around every access, and `sync`, which stamps
 * the header before it syncs. A failed sync stops the node, since the page cache then no longer tells what is on the
 * disk.
 */
export class RowStore {
  readonly rows = new Map<string, Row>();
  readonly ledger: RowLedger;
  allocatedBytes = 0;
  /**
   * Whether the start could not read some header that may hold the highest stamp. A header that is merely old does not
   * set this.
   */
  lostStamps = false;
  /** How many lost files this run has replaced by empty ones. */
  replaced = 0;
  /** The rows that have a record, and no file that lives up to it. */
  readonly lost = new Set<Row>();
  readonly #files: OpenFiles<Row, RowFile>;
  readonly #damagedFiles: DamagedFiles;
  #failed = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly folder: Folder,
    private readonly engine: Engine,
  ) {
    this.ledger = new RowLedger(runtime.clock, engine);
    this.#damagedFiles = new DamagedFiles(runtime.log, folder);
    this.#files = new OpenFiles(
      folder,
      (row) => this.#open(row),
      (row) => row.changes > row.synced && !row.flaw,
    );
  }

  /** Opens only the rows whose record is behind or missing. The listing shows which of the others are gone or short. */
  async start(): Promise<void> {
    const { records } = this.ledger;
    // After a mere kill, a file's name may be only in the cache.
    await this.folder.sync();
    const listing = await this.folder.list();
    this.#damagedFiles.adopt(listing.map(({ name }) => name));
    for (const { name, sizeBytes, allocatedBytes } of listing.filter((file) => ROW_NAME.test(file.name))) {
      const row = this.#add(name, true);
      this.resize(row, allocatedBytes);
      if (sizeBytes < row.lengthBytes + (isAboveBase(name) ? COVER_BYTES : 0)) this.#condemn(row, CUT_SHORT);
    }
    for (const name of records.keys()) if (!this.rows.has(name)) this.#condemn(this.#add(name, true), NOT_THERE);
    const unknown = [...this.rows.values()].filter(({ name, flaw }) => !flaw && (records.get(name)?.active ?? true));
    await mapLimited(unknown, OPENED_AT_ONCE, (row) =>
      this.use(row, () => Promise.resolve()).catch((error: unknown) => {
        if (isFault(error, 'UNREACHABLE') && !this.#failed) throw error;
        if (isFault(error, 'CORRUPT')) this.lostStamps = true;
      }),
    );
    this.lostStamps ||= [...this.lost].some(({ flaw }) => flaw !== OLDER);
  }

  /** Throws only faults. */
  async use<T>(row: Row, work: (file: RowFile) => Promise<T>): Promise<T> {
    if (row.flaw) throw missing(row);
    return this.#files
      .use(row, (file) => {
        this.checkLength(row, file.file);
        return work(file);
      })
      .catch((error: unknown) => this.#explain(error));
  }

  /** Reads one block if that costs no wait, and if it has this checksum. */
  readNow(row: Row, block: number, checksum: number, into: Buffer): boolean {
    try {
      return row.flaw === null && (this.#files.peek(row)?.readNow(block, checksum, into) ?? false);
    } catch {
      // An ordinary read meets the error again, and explains it.
      return false;
    }
  }

  /** Keeps a file that is sound, unless it must be emptied. Calls for one row must not overlap. */
  async create(name: string, emptied: boolean): Promise<void> {
    const old = this.rows.get(name);
    if (old) {
      await this.use(old, () => Promise.resolve()).catch((error: unknown) => {
        if (!isFault(error, 'MISSING', 'CORRUPT')) throw error;
        this.#condemn(old, 'cannot be read');
      });
      if (!old.flaw && !(emptied && old.lengthBytes > TABLE_BYTES)) {
        return this.use(old, ({ file }) => this.#syncOrStop(() => Promise.all([file.sync(), this.folder.sync()])));
      }
      if (!this.#files.isIdle(old)) throw new Fault('RACE', `the file ${name} is in use`);
    }
    await this.#createAnew(name, old).catch((error: unknown) => this.#explain(error));
  }

  /** Callers that come during a sync share the next. */
  async sync(row: Row): Promise<void> {
    for (const wanted = row.changes; row.synced < wanted;) {
      row.syncing ??= this.use(row, (file) => this.#stampAndSync(row, file)).finally(() => (row.syncing = null));
      await row.syncing;
    }
  }

  /** Finds out what the files that were written really hold, and brings their records and covers up to date. */
  async measure(): Promise<void> {
    this.ledger.recordChanges((name) => Boolean(this.rows.get(name)?.syncing));
    for (const row of this.rows.values()) {
      if (!row.changed) continue;
      row.changed = false;
      const sizeBytes = await this.use(row, async (file) => {
        // A full disk does without, until the region is sealed.
        if (file instanceof LayerFile) await file.covers.coverDurable().catch(ignore);
        return file.file.allocatedBytes();
      }).catch(() => row.allocatedBytes);
      if (this.rows.get(row.name) === row) this.resize(row, sizeBytes);
    }
  }

  /** Removes the unwanted rows, but leaves a file that is in use for the next time. Returns whether all are gone. */
  async remove(unwanted: (name: string) => boolean): Promise<boolean> {
    await this.#damagedFiles.remove(unwanted);
    const doomed = [...this.rows.values()].filter(({ name }) => unwanted(name));
    const idle = doomed.filter((row) => this.#files.isIdle(row));
    if (idle.length > 0) {
      // On a full disk, the journal may need the rows' space to record that they go.
      const needed = this.engine.space.hasSpareRoom ? [] : idle;
      await allFinished<unknown>([
        this.#drop(idle),
        mapLimited(needed, OPENED_AT_ONCE, ({ name }) => this.#release(name).catch(ignore)),
      ]);
      for (const { name } of idle) if (!this.rows.has(name)) await this.folder.remove(name);
      await this.folder.sync();
    }
    return idle.length === doomed.length;
  }

  resize(row: Row, allocatedBytes: number): void {
    this.allocatedBytes += allocatedBytes - row.allocatedBytes;
    row.allocatedBytes = allocatedBytes;
  }

  /**
   * Throws if another file was written over the open one. A sync may be changing the header, and then proves nothing.
   */
  async checkHeader(row: Row, { file }: RowFile): Promise<void> {
    const [{ synced, syncing }, recorded] = [row, this.ledger.records.get(row.name)?.stamp ?? 0];
    const { stamp } = await RowFile.open(file, this.#titleOf(row.name));
    if (!syncing && !row.syncing && row.synced === synced) this.#checkStamp(row, stamp, recorded);
  }

  /** Throws if the file has shrunk, so that a cut is seen before a write makes it look like holes. */
  checkLength(row: Row, file: File): void {
    const lengthBytes = file.length();
    if (lengthBytes < row.lengthBytes) throw this.#condemn(row, CUT_SHORT);
    row.lengthBytes = lengthBytes;
  }

  /** After a failed sync, a second one would succeed without writing anything. */
  requireNoFailedSync(): void {
    if (this.#failed) throw new Fault('UNREACHABLE', 'the disk has failed');
  }

  #add(name: string, inherited: boolean): Row {
    const lengthBytes = this.ledger.records.get(name)?.lengthBytes ?? TABLE_BYTES;
    const counts = { changes: 0, synced: 0, syncing: null, flushAsked: 0, flushesEach: false, changed: false };
    const row = { name, allocatedBytes: 0, lengthBytes, inherited, flaw: null, ...counts };
    this.rows.set(name, row);
    return row;
  }

  /** Takes idle rows out of use, and leaves their files. */
  async #drop(rows: Row[]): Promise<void> {
    for (const row of rows) {
      row.flaw = NOT_THERE;
      this.resize(row, 0);
      this.rows.delete(row.name);
      this.lost.delete(row);
    }
    await this.ledger.forget(rows.map(({ name }) => name));
    for (const row of rows) await this.#files.close(row);
  }

  async #release(name: string): Promise<void> {
    const file = rowPartOf(name, await this.folder.open(name, true));
    await file.punch(TABLE_BYTES, ROW_BYTES).finally(() => file.close());
  }

  async #createAnew(name: string, old: Row | undefined): Promise<void> {
    const holdsData = old !== undefined && old.allocatedBytes > HEADER_BYTES;
    if (old && this.lost.has(old)) this.replaced += 1;
    if (old) await this.#drop([old]);
    if (holdsData) await this.#damagedFiles.keep(name);
    const stamp = this.ledger.nextStamp();
    const file = await this.folder.open(name);
    try {
      await file.truncate(0);
      await new RowFile(rowPartOf(name, file), this.#titleOf(name)).writeHeader(stamp);
      await this.#syncOrStop(() => Promise.all([file.sync(), this.folder.sync()]));
    } catch (error) {
      // Nothing else knows of the file.
      await this.folder.remove(name).catch(ignore);
      throw error;
    } finally {
      await file.close();
    }
    await this.ledger.record(name, stamp, TABLE_BYTES);
    this.#add(name, false);
  }

  async #stampAndSync(row: Row, file: RowFile): Promise<void> {
    const { ledger } = this;
    const { changes, name } = row;
    const onDurable = file instanceof LayerFile ? file.covers.beginSync() : null;
    const [stamp, activated] = [ledger.nextStamp(), ledger.activate(name)];
    const stamped = await file.writeHeader(stamp).then(
      () => true,
      (error: unknown) => {
        // A full disk still takes overwrites, though a file of format 1 has no room for its first header.
        if (!isOutOfSpace(error)) throw error;
        return false;
      },
    );
    this.checkLength(row, file.file);
    const { lengthBytes } = row;
    await this.#syncOrStop(() => file.file.sync());
    onDurable?.();
    row.changed ||= onDurable !== null;
    await activated;
    // Nothing but its length would show that a file has lost the page of the table at its end.
    const gainedEnd = lengthBytes > AFTER_BLOCKS && (ledger.records.get(name)?.lengthBytes ?? 0) <= AFTER_BLOCKS;
    if (!stamped) await ledger.secure(stamp);
    else if (gainedEnd) await ledger.record(name, stamp, lengthBytes);
    else ledger.synced(name, stamp, lengthBytes);
    row.synced = changes;
  }

  /**
   * After a failed sync the page cache no longer tells what is on the disk. The restart makes the replicas
   * inconsistent.
   */
  async #syncOrStop(sync: () => Promise<unknown>): Promise<void> {
    this.requireNoFailedSync();
    await sync().catch((error: unknown) => this.#stop(error));
    this.requireNoFailedSync();
  }

  #stop(error: unknown): void {
    this.#failed = true;
    this.runtime.crash(error);
  }

  async #open(row: Row): Promise<RowFile> {
    const whole = await this.folder.open(row.name, true).catch((error: unknown) => {
      throw hasCode(error, 'ENOENT') ? this.#condemn(row, NOT_THERE) : error;
    });
    const file = rowPartOf(row.name, whole);
    try {
      // The last run's writes become durable here, or are seen to be lost, as after a power loss.
      if (row.inherited) {
        // Each file reports an old failure once, and the node must not stop again for every row.
        await file.sync().catch(() => this.#syncOrStop(() => file.sync()));
        await file.evict();
      }
      const { row: opened, stamp } = await RowFile.open(file, this.#titleOf(row.name));
      const record = this.ledger.records.get(row.name);
      this.checkLength(row, file);
      this.#checkStamp(row, stamp, record?.stamp ?? 0);
      // A file of format 1 that was ever written is longer than its table.
      if (stamp === 0 && row.lengthBytes <= TABLE_BYTES) throw this.#condemn(row, 'has no header');
      if (row.inherited && (record?.stamp !== stamp || record.lengthBytes !== row.lengthBytes))
        this.ledger.found(row.name, stamp, row.lengthBytes);
      row.inherited = false;
      return file === whole ? opened : new LayerFile(whole, this.#titleOf(row.name));
    } catch (error) {
      await file.close().catch(ignore);
      throw error;
    }
  }

  #checkStamp(row: Row, stamp: number | null, recorded: number): asserts stamp is number {
    if (stamp === null) throw this.#condemn(row, 'belongs to another row or store');
    if (stamp < recorded) throw this.#condemn(row, stamp === 0 ? 'has no header' : OLDER);
  }

  /** A file without a record was never acknowledged: a crash has cut its creation or its removal short. */
  #condemn(row: Row, flaw: string): Fault {
    if (!row.flaw && this.ledger.records.has(row.name)) {
      this.lost.add(row);
      this.runtime.log.error({ file: row.name }, `the file of a volume's row ${flaw}`);
    }
    row.flaw ??= flaw;
    return missing(row);
  }

  #titleOf(name: string): string {
    return `row ${this.engine.storeId} ${name}`;
  }

  /** Only an error that is about the file itself may count against the replica. */
  #explain(error: unknown): never {
    if (isFault(error)) throw error;
    if (isOutOfSpace(error)) throw new Fault('NO_SPACE', 'the disk is full');
    if (isDenied(error)) this.#stop(error);
    const code = isDenied(error) || isOutOfFiles(error) || hasCode(error, 'ENOMEM') ? 'UNREACHABLE' : 'CORRUPT';
    throw new Fault(code, `the disk reports: ${messageOf(error)}`);
  }
}

const missing = ({ name, flaw }: Row): Fault => new Fault('MISSING', `the file ${name} ${flaw ?? NOT_THERE}`);
