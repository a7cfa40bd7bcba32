import type { Socket } from 'node:net';
import { type ConnectionOptions, createSecureContext, type PeerCertificate, TLSSocket } from 'node:tls';

/** A certificate's organisational unit. */
export type Role = 'node' | 'operator' | 'etcd' | 'nbd-client';

/** In PEM form. */
export interface Identity {
  ca: Buffer;
  cert: Buffer;
  key: Buffer;
  expiresMs: number;
}

const hasRole = (certificate: Partial<PeerCertificate>, role: Role): boolean => certificate.subject?.OU === role;

/** Whether the other side has shown a valid certificate for this role. */
export function isFrom(socket: Socket, role: Role): boolean {
  return socket instanceof TLSSocket && socket.authorized && hasRole(socket.getPeerCertificate(), role);
}

/** A node is known by its role, and says its name itself, so it may be dialled through any route. */
export function towardsNodes(identity: Identity): ConnectionOptions {
  return {
    secureContext: createSecureContext(identity),
    checkServerIdentity: (_, certificate) =>
      hasRole(certificate, 'node') ? undefined : new Error("the certificate is not a node's"),
  };
}
