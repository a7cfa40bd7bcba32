import { Agent, type IncomingMessage, type OutgoingHttpHeaders, request } from 'node:http';
import { type RequestOptions, Agent as TlsAgent } from 'node:https';
import type { Duplex, Readable } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import { trustOf } from '../../config/credentials.js';
import type { ClusterSpec } from '../../config/schema.js';
import { routed } from '../../runtime/address.js';
import { dialNode, type Identity, type Trust } from '../../runtime/tls.js';
import { hostPort } from '../../runtime/transport.js';

/** Connections take turns, so that each hears in time when its node is leaving. */
const POOLING = { keepAlive: true, timeout: 30_000, scheduling: 'fifo' } as const;
const plainAgent = new Agent(POOLING);
const tlsAgents = new WeakMap<ClusterSpec, Agent>();

/** After a renewal, each pooled connection ends with its request, and the next shows the new certificate. */
class NodeAgent extends TlsAgent {
  readonly #shown = new WeakMap<Duplex, Identity>();

  constructor(private readonly trust: Trust) {
    super(POOLING);
  }

  override createConnection(options: RequestOptions): Duplex {
    const socket = dialNode(this.trust, options as ConnectionOptions);
    this.#shown.set(socket, this.trust.identity);
    return socket;
  }

  override keepSocketAlive(socket: Duplex): boolean {
    // Node's types hide the result, which says whether the server allows a reuse.
    const keep: (socket: Duplex) => unknown = super.keepSocketAlive.bind(this);
    return this.#shown.get(socket) === this.trust.identity && Boolean(keep(socket));
  }
}

export interface HttpRequest {
  method?: string;
  path: string;
  headers?: OutgoingHttpHeaders;
  body?: Readable;
  /** The longest silence, not the longest transfer. */
  timeoutMs: number;
}

/** Unlike `fetch`, it sends the path as it is, with any `..` in a key. */
export function send(
  address: string,
  { method = 'GET', path, headers = {}, body, timeoutMs }: HttpRequest,
  agent = plainAgent,
): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    const protocol = agent instanceof TlsAgent ? 'https:' : 'http:';
    const outgoing = request(
      { ...hostPort(address), protocol, method, path, headers, agent, timeout: timeoutMs },
      resolve,
    );
    outgoing.on('timeout', () => outgoing.destroy(new Error('no answer in time'))).on('error', reject);
    if (body) body.on('error', (error) => outgoing.destroy(error)).pipe(outgoing);
    else outgoing.end();
  });
}

/** By the cluster file's routes, and as its operator. A flaw in the certificates throws at once. */
export function sendToNode(spec: ClusterSpec, address: string, outgoing: HttpRequest): Promise<IncomingMessage> {
  const trust = trustOf(spec);
  const agent = tlsAgents.get(spec) ?? (trust ? new NodeAgent(trust) : plainAgent);
  tlsAgents.set(spec, agent);
  return send(routed(spec.routes, address), outgoing, agent);
}
