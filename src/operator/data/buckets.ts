import type { BucketInfo, BucketRemoval } from '../../buckets/client/object-store.js';
import type { Quota } from '../../buckets/settings.js';
import type { ClusterSpec } from '../../config/schema.js';
import { AdminClient, type Salvage, type SalvageOptions } from '../nodes/admin-client.js';

export type { BucketInfo, BucketRemoval, Quota };

/** Lists, salvages and deletes buckets, also those that are stopped. */
export class Buckets {
  private constructor(private readonly admin: AdminClient) {}

  static async connect(spec: ClusterSpec): Promise<Buckets> {
    return new Buckets(await AdminClient.connect(spec));
  }

  async list(): Promise<BucketInfo[]> {
    return (await this.admin.request<{ buckets: BucketInfo[] }>('GET', '/buckets', {})).buckets;
  }

  /** Restarts a stopped bucket from what can be read. Without a name, or while it is stopped, the catalog. */
  salvage(name?: string, options: SalvageOptions = {}): Promise<Salvage> {
    return this.admin.salvage('bucket', name, options);
  }

  /** Null removes the quota, and a limit that is left out does not apply. */
  setQuota(
    name: string,
    quota: Partial<Quota> | null,
    { dryRun }: { dryRun?: boolean | undefined } = {},
  ): Promise<BucketInfo & { changed: boolean }> {
    const query = { name, bytes: String(quota?.bytes ?? ''), objects: String(quota?.objects ?? '') };
    return this.admin.request('PUT', '/quotas', { ...query, forReal: String(!dryRun) });
  }

  /** Without `force`, only a bucket that runs and is empty. Never one with a locked version. */
  remove(
    name: string,
    { force, dryRun }: { force?: boolean | undefined; dryRun?: boolean | undefined } = {},
  ): Promise<BucketRemoval> {
    return this.admin.request('DELETE', '/buckets', { name, force: String(force === true), forReal: String(!dryRun) });
  }
}
