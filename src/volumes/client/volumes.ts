import { refuse } from '../../piles/operations.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { type FaultCode, isFault } from '../../runtime/fault.js';
import { mapLimited } from '../../runtime/tasks.js';
import { counted } from '../../runtime/text.js';
import { formatBytes } from '../../runtime/units.js';
import { type Entry, MAX_ENTRIES, type Origin } from '../../tablets/catalog.js';
import {
  ASK_HOST_MS,
  type Directory,
  type Salvage,
  type SalvageRequest,
  TABLETS_AT_ONCE,
} from '../../tablets/directory.js';
import type { Client } from '../../tablets/tablet.js';
import { MAX_VOLUME_BYTES } from '../geometry.js';
import type { LayerListing } from '../layers/snapshotter.js';
import { type Holds, NEVER_HELD } from '../tablet/holds.js';
import type { VolumeApi } from '../tablet/tablet.js';
import { noSuchVolume, requireWhole } from './errors.js';
import { checkHolder, checkVolumeName } from './names.js';

const SECTOR_BYTES = 512;
const STOPPED_TABLET: FaultCode[] = ['DAMAGED', 'CORRUPT', 'GONE'];

export interface VolumeInfo {
  name: string;
  sizeBytes: number;
  created: string;
}

/** What a volume's tablet says of it. */
export interface VolumeCondition {
  damage: string | null;
  /** The client that holds the volume, and those whose hold was broken. */
  holder: string | null;
  barred: string[];
  /** What one copy takes, with all snapshots. Null if the volume does not answer, and at format level 1. */
  usedBytes: number | null;
  /** The snapshot that it is still being cloned from. */
  cloning: string | null;
}

export interface HoldChange {
  name: string;
  /** Whose hold was broken, or whose bar was lifted. */
  holder: string | null;
  changed: boolean;
}

export const infoOf = ({ name, sizeBytes, createdMs }: Entry): VolumeInfo => ({
  name,
  sizeBytes,
  created: new Date(createdMs).toISOString(),
});

function checkSize(sizeBytes: number): void {
  if (sizeBytes > 0 && sizeBytes <= MAX_VOLUME_BYTES && sizeBytes % SECTOR_BYTES === 0) return;
  throw new PilebridgeError(
    'USAGE',
    `A volume cannot have ${sizeBytes} bytes.`,
    `Give a multiple of ${SECTOR_BYTES} bytes up to ${formatBytes(MAX_VOLUME_BYTES)}, such as 10GiB.`,
  );
}

/** The cluster's volumes, as any node sees them. */
export class Volumes {
  constructor(
    private readonly directory: Directory,
    /** Throws unless the format level allows the feature. */
    private readonly requireLevel: (feature: string) => void,
  ) {}

  async list(): Promise<VolumeInfo[]> {
    return (await this.directory.list()).entries.filter(({ kind }) => kind === 'volume').map(infoOf);
  }

  /** Like `list`, with what each volume's tablet says, if it answers in time. */
  async survey(): Promise<(VolumeInfo & VolumeCondition)[]> {
    const { directory } = this;
    const entries = (await directory.list()).entries.filter(({ kind }) => kind === 'volume');
    return mapLimited(entries, TABLETS_AT_ONCE, async (entry) => {
      const passed: FaultCode[] = [...STOPPED_TABLET, 'TIMEOUT'];
      const [damage, { hold, barred }, layers] = await Promise.all([
        directory.damageOf(entry),
        this.#holdsOf(entry, passed, ASK_HOST_MS),
        this.#layersOf(entry, passed, ASK_HOST_MS),
      ]);
      const [usedBytes, cloning] = [layers?.usedBytes ?? null, entry.origin?.name ?? null];
      return { ...infoOf(entry), damage, holder: hold?.holder ?? null, barred, usedBytes, cloning };
    });
  }

  async salvage(name: string, request: SalvageRequest): Promise<Salvage> {
    const salvage = await this.directory.salvage({ kind: 'volume', name }, request);
    if (!salvage) throw noSuchVolume(name);
    return salvage;
  }

  async create(name: string, sizeBytes: number, pool?: string): Promise<VolumeInfo & { changed: boolean }> {
    checkVolumeName(name);
    checkSize(sizeBytes);
    const { entry, created } = await this.make(name, sizeBytes, pool);
    requireWhole(entry);
    if (entry.sizeBytes === sizeBytes) return { ...infoOf(entry), changed: created };
    throw new PilebridgeError(
      'REFUSED',
      `Volume ${name} exists, with ${formatBytes(entry.sizeBytes)}.`,
      'Choose another name, or use "pilebridge volume resize".',
    );
  }

  /** A volume that exists is returned as it is. */
  async make(
    name: string,
    sizeBytes: number,
    pool?: string,
    origin?: Origin,
  ): Promise<{ entry: Entry; created: boolean }> {
    const wanted = { pool, sizeBytes, ...(origin && { origin }) };
    const outcome = await this.directory.create({ kind: 'volume', name }, wanted, (entry) =>
      this.directory.router.open<VolumeApi>(entry).flush({}),
    );
    if (outcome === 'no-such-pool')
      throw new PilebridgeError(
        'USAGE',
        `The cluster has no pool "${pool ?? ''}".`,
        'The cluster file lists the pools.',
      );
    if (outcome === 'too-many')
      throw new PilebridgeError('REFUSED', `A cluster has at most ${MAX_ENTRIES} volumes.`, 'Delete one.');
    return outcome;
  }

  async resize(name: string, sizeBytes: number): Promise<VolumeInfo & { changed: boolean }> {
    checkSize(sizeBytes);
    const catalog = this.directory.catalog();
    const before = await catalog.find({ kind: 'volume', name });
    if (before) requireWhole(before);
    const entry = before && (await catalog.grow({ kind: 'volume', name, sizeBytes }));
    if (!entry) throw noSuchVolume(name);
    if (entry.sizeBytes === sizeBytes) return { ...infoOf(entry), changed: before.sizeBytes !== sizeBytes };
    throw new PilebridgeError(
      'REFUSED',
      `Volume ${name} has ${formatBytes(entry.sizeBytes)}, and a volume cannot shrink.`,
      'Copy it to a smaller one instead.',
    );
  }

  /** Without `force`, a volume that is held or has snapshots is refused. */
  async remove(name: string, force = false): Promise<{ name: string; changed: boolean }> {
    const catalog = this.directory.catalog();
    const found = force ? null : await catalog.find({ kind: 'volume', name });
    const holder = found && (await this.#holdsOf(found, STOPPED_TABLET)).hold?.holder;
    if (holder) throw refuse(`Volume ${name} is held by ${holder}.`, 'Stop that client, or add --force.');
    const layers = found && (await this.#layersOf(found, STOPPED_TABLET));
    if (found?.hasAgreed && !layers)
      throw refuse(
        `Volume ${name} is stopped, and may have snapshots.`,
        `Run "pilebridge volume salvage ${name}", or add --force.`,
      );
    const count = layers?.snapshots.length ?? 0;
    if (count > 0)
      throw refuse(
        `Volume ${name} has ${counted(count, 'snapshot')}, which would go with it.`,
        `"pilebridge snapshot list ${name}" shows them. Add --force to erase them too.`,
      );
    const entry = await catalog.remove({ kind: 'volume', name });
    if (entry) await this.directory.purge(entry);
    return { name, changed: entry !== null };
  }

  /** Breaks the hold, and bars its holder. With `expected`, no other holder's is broken. */
  async detach(
    name: string,
    { forReal, expected }: { forReal: boolean; expected: string | null },
  ): Promise<HoldChange> {
    const [tablet, { hold }] = await this.#openHolds(name, 'Detaching a volume');
    if (hold && expected !== null && hold.holder !== expected)
      throw refuse(`Volume ${name} is held by ${hold.holder} now.`, 'Nothing changed. Run the command again.');
    if (hold && forReal) await tablet.breakHold({ holder: hold.holder });
    return { name, holder: hold?.holder ?? null, changed: hold !== null };
  }

  /** Lifts a holder's bar. */
  async allow(name: string, holder: string, forReal: boolean): Promise<HoldChange> {
    checkHolder(holder);
    const [tablet, { barred }] = await this.#openHolds(name, 'Allowing a holder');
    const changed = barred.includes(holder);
    if (changed && forReal) await tablet.allow({ holder });
    return { name, holder, changed };
  }

  async #openHolds(name: string, feature: string): Promise<[Client<VolumeApi>, Holds]> {
    this.requireLevel(feature);
    const entry = await this.directory.catalog().find({ kind: 'volume', name });
    if (!entry) throw noSuchVolume(name);
    return [this.directory.router.open<VolumeApi>(entry), await this.#holdsOf(entry, [])];
  }

  /** Null for a tablet that fails with one of `passed`, or is of the first release. */
  #layersOf(entry: Entry, passed: FaultCode[], timeoutMs?: number): Promise<LayerListing | null> {
    return this.directory.router
      .open<VolumeApi>(entry, timeoutMs)
      .layers({ measured: true })
      .catch((error: unknown) => (isFault(error, 'INVALID', ...passed) ? null : Promise.reject(error as Error)));
  }

  /** A tablet that fails with one of `passed` counts as having no hold. */
  async #holdsOf(entry: Entry, passed: FaultCode[], timeoutMs?: number): Promise<Holds> {
    try {
      return (await this.directory.router.open<VolumeApi>(entry, timeoutMs).mark({})).holds ?? NEVER_HELD;
    } catch (error) {
      if (isFault(error) && passed.includes(error.code)) return NEVER_HELD;
      throw error;
    }
  }
}
