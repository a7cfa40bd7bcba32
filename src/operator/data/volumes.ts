import type { ClusterSpec } from '../../config/schema.js';
import type { HoldChange, VolumeCondition, VolumeInfo } from '../../volumes/client/volumes.js';
import { AdminClient, type Salvage, type SalvageOptions } from '../nodes/admin-client.js';

export interface VolumeEntry extends VolumeInfo {
  /** At a node of the serving pile. Null if that has no NBD address. */
  uri: string | null;
}

/** Creates, salvages and removes volumes, and breaks their holds. */
export class Volumes {
  private constructor(private readonly admin: AdminClient) {}

  static async connect(spec: ClusterSpec): Promise<Volumes> {
    return new Volumes(await AdminClient.connect(spec));
  }

  async list(): Promise<(VolumeEntry & VolumeCondition)[]> {
    const { volumes } = await this.#request<{ volumes: (VolumeInfo & Partial<VolumeCondition>)[] }>('GET', {});
    return volumes.map(
      ({ damage = null, holder = null, barred = [], usedBytes = null, cloning = null, ...volume }) => ({
        ...this.#located(volume),
        damage,
        holder,
        barred,
        usedBytes,
        cloning,
      }),
    );
  }

  /** A volume that exists with this size is left as it is. */
  async create(name: string, sizeBytes: number, pool?: string): Promise<VolumeEntry & { changed: boolean }> {
    return this.#located(
      await this.#request<VolumeInfo & { changed: boolean }>('PUT', {
        name,
        sizeBytes: String(sizeBytes),
        ...(pool !== undefined && { pool }),
      }),
    );
  }

  async resize(name: string, sizeBytes: number): Promise<VolumeEntry & { changed: boolean }> {
    return this.#located(
      await this.#request<VolumeInfo & { changed: boolean }>('PATCH', { name, sizeBytes: String(sizeBytes) }),
    );
  }

  /** Restarts a stopped volume from what can be read. Without a name, or while it is stopped, the catalog. */
  salvage(name?: string, options: SalvageOptions = {}): Promise<Salvage> {
    return this.admin.salvage('volume', name, options);
  }

  /** Without `force`, a volume that is held or has snapshots is refused. */
  remove(
    name: string,
    { force = false }: { force?: boolean | undefined } = {},
  ): Promise<{ name: string; changed: boolean }> {
    return this.#request('DELETE', { name, force: String(force) });
  }

  /** Breaks the hold, and bars its holder. With `holder`, that of any other is left alone and refused. */
  detach(name: string, { dryRun, holder }: { dryRun?: boolean; holder?: string } = {}): Promise<HoldChange> {
    return this.admin.request('DELETE', '/holds', {
      name,
      forReal: String(!dryRun),
      ...(holder !== undefined && { holder }),
    });
  }

  /** Lifts a holder's bar. */
  allow(name: string, holder: string, { dryRun }: { dryRun?: boolean } = {}): Promise<HoldChange> {
    return this.admin.request('PUT', '/holds', { name, holder, forReal: String(!dryRun) });
  }

  #located<T extends VolumeInfo>(volume: T): T & VolumeEntry {
    return { ...volume, uri: this.admin.uriOf(volume.name) };
  }

  #request<T>(method: string, query: Record<string, string>): Promise<T> {
    return this.admin.request(method, '/volumes', query);
  }
}
