import type { KnownCertificate } from '../config/inventory.js';
import type { Fingerprint } from '../config/revocation-list.js';

/** A certificate that a node holds or has been shown. One of etcd is named by the endpoint that serves it. */
export interface SeenCertificate extends KnownCertificate {
  /** For a client: whether it has disconnected, and so may have a newer one by now. */
  gone?: boolean;
}

/** What a node says of the certificates and keys that it uses now. */
export interface CredentialsReport {
  /** Null without TLS. */
  certificateExpiresMs: number | null;
  /** The first release reports none of the rest. */
  certificates?: SeenCertificate[];
  /** Null without TLS. */
  revoked?: Fingerprint | null;
  /** Null without a keys file. */
  keys?: Fingerprint | null;
  /** Files that are wrong. The node goes on with what it had. */
  credentialFlaws?: { topic: 'certificates' | 'keys'; message: string; hint: string }[];
}
