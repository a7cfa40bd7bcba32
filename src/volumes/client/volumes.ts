import type { Clock } from '../../runtime/clock.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { mapLimited } from '../../runtime/tasks.js';
import { formatBytes } from '../../runtime/units.js';
import { type Entry, MAX_ENTRIES } from '../../tablets/catalog.js';
import { type Directory, type Salvage, type SalvageRequest, TABLETS_AT_ONCE } from '../../tablets/directory.js';
import { MAX_VOLUME_BYTES } from '../geometry.js';
import type { VolumeApi } from '../tablet/tablet.js';
import { Volume } from './volume.js';

/** How long a request waits while service is paused. */
const PATIENCE_MS = 24 * 3_600_000;
const SECTOR_BYTES = 512;

export interface VolumeInfo {
  name: string;
  sizeBytes: number;
  created: string;
}

const infoOf = ({ name, sizeBytes, createdMs }: Entry): VolumeInfo => ({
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

const noSuchVolume = (name: string): PilebridgeError =>
  new PilebridgeError('USAGE', `There is no volume "${name}".`, '"pilebridge volume list" shows the volumes.');

/** The cluster's volumes, as any node sees them. */
export class Volumes {
  constructor(
    private readonly clock: Clock,
    private readonly directory: Directory,
  ) {}

  async list(): Promise<VolumeInfo[]> {
    return (await this.directory.list()).entries.filter(({ kind }) => kind === 'volume').map(infoOf);
  }

  /** Like `list`, with what each volume's tablet says of damage. */
  async survey(): Promise<(VolumeInfo & { damage: string | null })[]> {
    const { directory } = this;
    const entries = (await directory.list()).entries.filter(({ kind }) => kind === 'volume');
    return mapLimited(entries, TABLETS_AT_ONCE, async (entry) => ({
      ...infoOf(entry),
      damage: await directory.damageOf(entry),
    }));
  }

  async salvage(name: string, request: SalvageRequest): Promise<Salvage> {
    const salvage = await this.directory.salvage({ kind: 'volume', name }, request);
    if (!salvage) throw noSuchVolume(name);
    return salvage;
  }

  async create(name: string, sizeBytes: number, pool?: string): Promise<VolumeInfo & { changed: boolean }> {
    if (!/^[a-z0-9][\w.-]{0,62}$/i.test(name)) {
      throw new PilebridgeError(
        'USAGE',
        `"${name}" cannot name a volume.`,
        'Use 1 to 63 letters, digits, "-", "_" or ".", beginning with a letter or digit.',
      );
    }
    checkSize(sizeBytes);
    const outcome = await this.directory.create({ kind: 'volume', name }, { pool, sizeBytes }, (entry) =>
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
    if (outcome.entry.sizeBytes === sizeBytes) return { ...infoOf(outcome.entry), changed: outcome.created };
    throw new PilebridgeError(
      'REFUSED',
      `Volume ${name} exists, with ${formatBytes(outcome.entry.sizeBytes)}.`,
      'Choose another name, or use "pilebridge volume resize".',
    );
  }

  async resize(name: string, sizeBytes: number): Promise<VolumeInfo & { changed: boolean }> {
    checkSize(sizeBytes);
    const catalog = this.directory.catalog();
    const before = await catalog.find({ kind: 'volume', name });
    const entry = before && (await catalog.grow({ kind: 'volume', name, sizeBytes }));
    if (!entry) throw noSuchVolume(name);
    if (entry.sizeBytes === sizeBytes) return { ...infoOf(entry), changed: before.sizeBytes !== sizeBytes };
    throw new PilebridgeError(
      'REFUSED',
      `Volume ${name} has ${formatBytes(entry.sizeBytes)}, and a volume cannot shrink.`,
      'Copy it to a smaller one instead.',
    );
  }

  async remove(name: string): Promise<{ name: string; changed: boolean }> {
    const entry = await this.directory.catalog().remove({ kind: 'volume', name });
    if (entry) await this.directory.purge(entry);
    return { name, changed: entry !== null };
  }

  /** Null if there is no such volume. The volume's requests are not sent again once `closed` aborts. */
  async open(name: string, closed: AbortSignal): Promise<Volume | null> {
    const { directory } = this;
    const entry = await directory.catalog(PATIENCE_MS, closed).find({ kind: 'volume', name });
    if (!entry || closed.aborted) return null;
    const tablet = directory.router.open<VolumeApi>(entry, PATIENCE_MS, closed);
    return new Volume(this.clock, tablet, entry.sizeBytes, (await tablet.mark({})).mark);
  }
}
