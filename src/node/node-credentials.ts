import { join } from 'node:path';
import type { TLSSocket } from 'node:tls';
import { factsOf } from '../config/certificates.js';
import { followAuthorities, holderOf, NBD_CA, trustOf } from '../config/credentials.js';
import type { FolderTrust } from '../config/folder-trust.js';
import { type Followed, LOOK_EVERY_MS } from '../config/followed.js';
import { certificatesOnHost, type KnownCertificate } from '../config/inventory.js';
import { fingerprintOfList } from '../config/revocation-list.js';
import type { ClusterSpec, NodeSpec } from '../config/schema.js';
import type { NbdTls } from '../frontends/nbd/server.js';
import type { PilebridgeError } from '../runtime/errors.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import { isFrom } from '../runtime/tls.js';
import type { CredentialsReport, SeenCertificate } from './credentials-report.js';
import { followEtcdCertificates } from './etcd-certificates.js';
import { type FollowedKeys, followKeys } from './followed-keys.js';
import { SeenClients } from './seen-clients.js';

const FOLDER_EVERY_MS = 10_000;
/** Keeps a report small on a host that also holds the folders of all NBD clients. */
const MAX_OF_FOLDER = 64;

/** A node's certificates and keys as they are now, and what it sees of those of others. */
export class NodeCredentials {
  readonly trust: FolderTrust | null;
  readonly #nbdCa: Followed<Buffer> | null;
  readonly #clients = new SeenClients();
  #onHost: KnownCertificate[] = [];
  #ofEtcd: () => SeenCertificate[] = () => [];

  private constructor(
    private readonly runtime: Runtime,
    private readonly cluster: ClusterSpec,
    node: NodeSpec,
    readonly keys: FollowedKeys | null,
  ) {
    const { certs } = cluster.security;
    this.trust = trustOf(cluster, holderOf(node.name));
    this.#nbdCa = certs && node.nbd ? followAuthorities(join(certs, `${NBD_CA}.pem`)) : null;
  }

  /** Reads every secret, so that a flaw shows before the node touches its data. */
  static async load(runtime: Runtime, cluster: ClusterSpec, node: NodeSpec): Promise<NodeCredentials> {
    const { keys } = cluster.security;
    return new NodeCredentials(runtime, cluster, node, keys ? await followKeys(runtime, keys, cluster.name) : null);
  }

  get nbdTls(): NbdTls | null {
    const [trust, ca] = [this.trust, this.#nbdCa];
    if (!trust || !ca) return null;
    return {
      options: () => ({ ...trust.identity, ca: ca.value }),
      onClient: (socket) => {
        if (trust.admit(socket)) this.#clients.note('nbd-client', socket);
      },
    };
  }

  readonly onAdminClient = (socket: TLSSocket): void => {
    if (isFrom(socket, 'operator')) this.#clients.note('operator', socket);
  };

  /** Follows the files, and the members of etcd at these endpoints, until the node stops. */
  start(etcdEndpoints: () => string[]): void {
    const { runtime, cluster, trust } = this;
    if (!trust) return;
    trust.changes.subscribe(() => runtime.log.info(factsOf(trust.identity.certificate), 'took up new certificates'));
    const check = (): void => {
      const [flaw] = this.#flaws();
      if (flaw) throw flaw;
    };
    startRoutine(runtime, { name: 'reading the certificates', everyMs: LOOK_EVERY_MS, round: check });
    const list = (): void => {
      const valid = certificatesOnHost(cluster).filter(({ serial }) => !trust.revoked.has(serial));
      this.#onHost = valid.sort((left, right) => left.expiresMs - right.expiresMs).slice(0, MAX_OF_FOLDER);
    };
    startRoutine(runtime, { name: 'listing certificates', everyMs: FOLDER_EVERY_MS, on: [trust.changes], round: list });
    this.#ofEtcd = followEtcdCertificates(runtime, trust, cluster.routes, etcdEndpoints);
  }

  report(): CredentialsReport {
    const { trust, keys } = this;
    const flaws = [
      ...this.#flaws().map((flaw) => ['certificates', flaw] as const),
      ...(keys?.flaw ? [['keys', keys.flaw] as const] : []),
    ];
    return {
      certificateExpiresMs: trust?.identity.expiresMs ?? null,
      certificates: trust
        ? [
            { kind: 'node', ...factsOf(trust.identity.certificate) },
            ...this.#onHost,
            ...this.#ofEtcd(),
            ...this.#clients.list(trust.revoked),
          ]
        : [],
      revoked: trust && fingerprintOfList(trust.revoked),
      keys: keys?.fingerprint ?? null,
      credentialFlaws: flaws.map(([topic, { message, hint }]) => ({ topic, message, hint })),
    };
  }

  #flaws(): PilebridgeError[] {
    return [...(this.trust?.flaws ?? []), ...(this.#nbdCa?.flaw ? [this.#nbdCa.flaw] : [])];
  }
}
