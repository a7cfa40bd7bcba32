import { json } from 'node:stream/consumers';
import type { ClusterSpec } from '../config/schema.js';
import type { NodeConfig } from '../distconf/config.js';
import { type ErrorCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import type { VolumeInfo } from '../tablets/volumes.js';
import { sendToNode } from './http.js';
import { servingNode } from './nodes.js';

export interface VolumeEntry extends VolumeInfo {
  /** At a node of the serving pile. Null if that has no NBD address. */
  uri: string | null;
}

/** Creates and removes volumes, through a node's admin endpoint. */
export class Volumes {
  private constructor(
    private readonly spec: ClusterSpec,
    private readonly node: NodeConfig,
  ) {}

  static async connect(spec: ClusterSpec): Promise<Volumes> {
    return new Volumes(spec, await servingNode(spec));
  }

  async list(): Promise<VolumeEntry[]> {
    return (await this.#request<{ volumes: VolumeInfo[] }>('GET', {})).volumes.map((volume) => this.#located(volume));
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

  remove(name: string): Promise<{ name: string; changed: boolean }> {
    return this.#request('DELETE', { name });
  }

  #located<T extends VolumeInfo>(volume: T): T & VolumeEntry {
    const scheme = this.spec.security.certs === undefined ? 'nbd' : 'nbds';
    return { ...volume, uri: this.node.nbd && `${scheme}://${this.node.nbd}/${volume.name}` };
  }

  async #request<T>(method: string, query: Record<string, string>): Promise<T> {
    const { spec, node } = this;
    const request = {
      method,
      path: `/volumes?${new URLSearchParams(query).toString()}`,
      timeoutMs: 6 * spec.settings.requestTimeout,
    };
    let reply: T & { error?: { code: ErrorCode; message: string; hint: string } };
    try {
      reply = (await json(await sendToNode(spec, node.admin, request))) as typeof reply;
    } catch (error) {
      const message = `The request to node ${node.name} failed: ${messageOf(error)}.`;
      throw new PilebridgeError(
        method === 'GET' ? 'UNREACHABLE' : 'TIMEOUT',
        message,
        'Run "pilebridge status", then try again.',
      );
    }
    if (reply.error) throw new PilebridgeError(reply.error.code, reply.error.message, reply.error.hint);
    return reply;
  }
}
