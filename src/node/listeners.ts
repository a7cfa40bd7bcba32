import { exposedAddressOf } from '../config/credentials.js';
import type { ClusterSpec, NodeSpec } from '../config/schema.js';
import { adminHandler } from '../frontends/admin.js';
import { serveHttp } from '../frontends/http-server.js';
import { serveNbd } from '../frontends/nbd/server.js';
import { s3Handler } from '../frontends/s3/handler.js';
import { Deadline } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import { tcpTransport, tlsTransport, type Transport } from '../runtime/transport.js';
import { followHostNames } from './host-names.js';
import { NodeCredentials } from './node-credentials.js';
import type { StorageNode } from './storage-node.js';

const IDLE_CONNECTIONS_MS = 250;
const REFUSAL_LOG_MS = 60_000;

/** A node's ports, and who may use them. */
export class Listeners {
  readonly transport: Transport;

  private constructor(
    private readonly runtime: Runtime,
    private readonly cluster: ClusterSpec,
    private readonly node: NodeSpec,
    readonly credentials: NodeCredentials,
  ) {
    const [{ routes }, { trust }] = [cluster, credentials];
    let quiet = new Deadline(runtime.clock, 0);
    const onRefusal = (cause: string): void => {
      if (!quiet.passed()) return;
      quiet = new Deadline(runtime.clock, REFUSAL_LOG_MS);
      runtime.log.error({ cause }, 'a certificate was refused');
    };
    this.transport = trust ? tlsTransport(routes, trust, onRefusal) : tcpTransport(routes);
  }

  static async prepare(runtime: Runtime, cluster: ClusterSpec, node: NodeSpec): Promise<Listeners> {
    const exposed = exposedAddressOf(cluster, node);
    if (exposed && !cluster.insecure) {
      throw new PilebridgeError(
        'BAD_CLUSTER_FILE',
        `Node ${node.name} would listen on ${exposed} without TLS and keys.`,
        'Add "certs" and "keys" under "security" in the cluster file. On a trusted network, "insecure: true" does without.',
      );
    }
    return new Listeners(runtime, cluster, node, await NodeCredentials.load(runtime, cluster, node));
  }

  async serve(storageNode: StorageNode): Promise<void> {
    const { runtime, node } = this;
    const { trust, keys, nbdTls, onAdminClient } = this.credentials;
    const { objects, gate, meter } = storageNode;
    const clientTimeoutMs = Math.ceil(this.cluster.settings.clientTimeout);
    const common = { signal: runtime.signal, trust, clientTimeoutMs };
    const hostNames = followHostNames(this.cluster, node, trust);
    const parts = { objects, gate, meter, keys: keys && (() => keys.keys), hostNames, clientTimeoutMs };
    const s3 = await serveHttp(node.s3, common, s3Handler(runtime, parts));
    s3.on('connection', (socket) => meter.connection(socket));
    // An idle connection has had no reply that told it to leave, and its next request would fail.
    const round = (): void => {
      if (gate.refusal() !== null && gate.leaving()) s3.closeIdleConnections();
    };
    startRoutine(runtime, { name: 'closing idle connections', everyMs: IDLE_CONNECTIONS_MS, round });
    if (node.nbd) await serveNbd(runtime, node.nbd, storageNode, { tls: nbdTls, clientTimeoutMs });
    await serveHttp(node.admin, { ...common, onClient: onAdminClient }, adminHandler(storageNode, trust !== null));
  }
}
