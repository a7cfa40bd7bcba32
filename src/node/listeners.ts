import { join } from 'node:path';
import type { TlsOptions } from 'node:tls';
import { exposedAddressOf, holderOf, identityOf, NBD_CA, readCertificate } from '../config/credentials.js';
import { type AccessKey, parseKeysFile, readKeysFile } from '../config/keys-file.js';
import type { ClusterSpec, NodeSpec } from '../config/schema.js';
import { adminHandler } from '../frontends/admin.js';
import { serveHttp } from '../frontends/http-server.js';
import { serveNbd } from '../frontends/nbd/server.js';
import { s3Handler, type S3Parts } from '../frontends/s3/handler.js';
import { Deadline } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import type { Identity } from '../runtime/tls.js';
import { tcpTransport, tlsTransport, type Transport } from '../runtime/transport.js';
import type { StorageNode } from './storage-node.js';

const KEYS_EVERY_MS = 2000;
const IDLE_CONNECTIONS_MS = 250;
const REFUSAL_LOG_MS = 60_000;

/** A file that has become unreadable or wrong leaves the keys as they were. */
async function followKeys(runtime: Runtime, path: string): Promise<S3Parts['keys']> {
  let known: { bytes: Buffer | null; keys: Map<string, AccessKey> } = { bytes: null, keys: new Map() };
  const round = async (): Promise<void> => {
    const bytes = await readKeysFile(path);
    if (known.bytes?.equals(bytes)) return;
    known = { bytes, keys: new Map(parseKeysFile(bytes, path).map((key) => [key.accessKey, key])) };
    runtime.log.info({ keys: known.keys.size }, 'read the keys file');
  };
  await round();
  startRoutine(runtime, { name: 'reading the keys file', everyMs: KEYS_EVERY_MS, round });
  return () => known.keys;
}

/** A node's ports, and who may use them. */
export class Listeners {
  readonly identity: Identity | null;
  readonly transport: Transport;
  readonly #nbdTls: TlsOptions | null;

  private constructor(
    private readonly runtime: Runtime,
    private readonly cluster: ClusterSpec,
    private readonly node: NodeSpec,
    private readonly keys: S3Parts['keys'],
  ) {
    const { routes, security } = cluster;
    const identity = (this.identity = identityOf(cluster, holderOf(node.name)));
    let quiet = new Deadline(runtime.clock, 0);
    const onRefusal = (cause: string): void => {
      if (!quiet.passed()) return;
      quiet = new Deadline(runtime.clock, REFUSAL_LOG_MS);
      runtime.log.error({ cause }, 'a certificate was refused');
    };
    this.transport = identity ? tlsTransport(routes, identity, onRefusal) : tcpTransport(routes);
    this.#nbdTls =
      identity && node.nbd
        ? { ...identity, ca: readCertificate(join(security.certs ?? '', `${NBD_CA}.pem`))[0] }
        : null;
  }

  /** Reads every secret, so that a flaw shows before the node touches its data. */
  static async prepare(runtime: Runtime, cluster: ClusterSpec, node: NodeSpec): Promise<Listeners> {
    const exposed = exposedAddressOf(cluster, node);
    if (exposed && !cluster.insecure) {
      throw new PilebridgeError(
        'BAD_CLUSTER_FILE',
        `Node ${node.name} would listen on ${exposed} without TLS and keys.`,
        'Add "certs" and "keys" under "security" in the cluster file. On a trusted network, "insecure: true" does without.',
      );
    }
    const { keys } = cluster.security;
    return new Listeners(runtime, cluster, node, keys === undefined ? null : await followKeys(runtime, keys));
  }

  async serve(storageNode: StorageNode): Promise<void> {
    const { runtime, node, identity, keys } = this;
    const { objects, gate, meter } = storageNode;
    const clientTimeoutMs = Math.ceil(this.cluster.settings.clientTimeout);
    const common = { signal: runtime.signal, clientTimeoutMs };
    const s3 = await serveHttp(
      node.s3,
      { ...common, tls: identity },
      s3Handler(runtime, { objects, gate, meter, keys, clientTimeoutMs }),
    );
    s3.on('connection', (socket) => meter.connection(socket));
    // An idle connection has had no reply that told it to leave, and its next request would fail.
    const round = (): void => {
      if (gate.refusal() !== null && gate.leaving()) s3.closeIdleConnections();
    };
    startRoutine(runtime, { name: 'closing idle connections', everyMs: IDLE_CONNECTIONS_MS, round });
    if (node.nbd) await serveNbd(runtime, node.nbd, storageNode, { tls: this.#nbdTls, clientTimeoutMs });
    const tls = identity && { ...identity, requestCert: true, rejectUnauthorized: false };
    await serveHttp(node.admin, { ...common, tls }, adminHandler(storageNode, identity !== null));
  }
}
