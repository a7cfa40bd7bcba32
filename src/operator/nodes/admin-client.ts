import { json } from 'node:stream/consumers';
import type { ClusterSpec } from '../../config/schema.js';
import type { NodeConfig } from '../../distconf/config.js';
import { requireHighestLevel } from '../../distconf/level.js';
import { type ErrorCode, messageOf, PilebridgeError } from '../../runtime/errors.js';
import { type Salvage, SALVAGE_MS } from '../../tablets/directory.js';
import { sendToNode } from './http.js';
import { askNodes, servingNode } from './reports.js';

export type { Salvage };

export interface SalvageOptions {
  /** Only reports what may be lost. */
  dryRun?: boolean | undefined;
  /** The `plan` of a dry run. The salvage is refused if that no longer holds. */
  plan?: string | undefined;
}

/** Manages buckets and volumes through the admin endpoint of a node that serves. */
export class AdminClient {
  private constructor(
    readonly spec: ClusterSpec,
    readonly node: NodeConfig,
  ) {}

  static async connect(spec: ClusterSpec): Promise<AdminClient> {
    return new AdminClient(spec, await servingNode(spec));
  }

  /** While the catalog is stopped nothing else can be found, so that is salvaged instead, as it is without a name. */
  salvage(kind: 'bucket' | 'volume', name: string | undefined, { dryRun, plan }: SalvageOptions): Promise<Salvage> {
    const query = {
      ...(name !== undefined && { kind, name }),
      ...(plan !== undefined && { plan }),
      forReal: String(!dryRun),
    };
    return this.request('PUT', '/salvage', query, SALVAGE_MS);
  }

  /** Of an NBD export at this node. Null if it has no NBD address. */
  uriOf(name: string): string | null {
    const { spec, node } = this;
    return node.nbd && `${spec.security.certs === undefined ? 'nbd' : 'nbds'}://${node.nbd}/${name}`;
  }

  async request<T>(
    method: string,
    path: string,
    query: Record<string, string>,
    timeoutMs = 6 * this.spec.settings.requestTimeout,
  ): Promise<T> {
    const { spec, node } = this;
    let reply: T & { error?: { code: ErrorCode; message: string; hint: string } };
    let status: number | undefined;
    try {
      const request = { method, path: `${path}?${new URLSearchParams(query).toString()}`, timeoutMs };
      const response = await sendToNode(spec, node.admin, request);
      status = response.statusCode;
      reply = (await json(response)) as typeof reply;
    } catch (error) {
      const message = `The request to node ${node.name} failed: ${messageOf(error)}.`;
      throw new PilebridgeError(
        method === 'GET' ? 'UNREACHABLE' : 'TIMEOUT',
        message,
        'Run "pilebridge status", then try again.',
      );
    }
    if (status === 404 || status === 501) await this.#refuseOldRelease();
    if (reply.error) throw new PilebridgeError(reply.error.code, reply.error.message, reply.error.hint);
    return reply;
  }

  /** The cluster is at the level of the first release, which some node may still run. */
  async #refuseOldRelease(): Promise<never> {
    const reports = await askNodes(this.spec);
    const config = reports.get(this.node.name)?.config;
    if (config) requireHighestLevel(config, reports, 'This command');
    throw new PilebridgeError('REFUSED', `Node ${this.node.name} does not know this command.`, 'Upgrade it.');
  }
}
