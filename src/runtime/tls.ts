import type { Socket } from 'node:net';
import tls, { type ConnectionOptions, type PeerCertificate, type SecureContext, TLSSocket } from 'node:tls';
import type { Notifier } from './notifier.js';

/** A certificate's organisational unit. */
export type Role = 'node' | 'operator' | 'etcd' | 'nbd-client';

/** In PEM form. */
export interface Identity {
  ca: Buffer;
  cert: Buffer;
  key: Buffer;
  expiresMs: number;
}

/** What a process shows in a handshake and whom it refuses. Both may change while it runs. */
export interface Trust {
  /** The same object until its files change. */
  readonly identity: Identity;
  /** The identity was renewed. */
  readonly changes: Notifier;
  /** Serial numbers. They only become more. */
  readonly revoked: ReadonlySet<string>;
  refuses(certificate: Partial<PeerCertificate>): boolean;
  /** Ends a connection whose peer is revoked, now or later. Returns whether it stays open. */
  admit(socket: TLSSocket): boolean;
}

const hasRole = (certificate: Partial<PeerCertificate>, role: Role): boolean => certificate.subject?.OU === role;

/** Whether the other side has shown a valid certificate for this role. */
export function isFrom(socket: Socket, role: Role): boolean {
  return socket instanceof TLSSocket && socket.authorized && hasRole(socket.getPeerCertificate(), role);
}

const contexts = new WeakMap<Identity, SecureContext>();

/** A node is known by its role, and says its name itself, so it may be dialled through any route. */
export function dialNode(trust: Trust, target: ConnectionOptions): TLSSocket {
  const { identity } = trust;
  const secureContext = contexts.get(identity) ?? tls.createSecureContext(identity);
  contexts.set(identity, secureContext);
  const checkServerIdentity = (_: string, certificate: PeerCertificate): Error | undefined => {
    if (!hasRole(certificate, 'node')) return new Error("the certificate is not a node's");
    return trust.refuses(certificate) ? new Error('the certificate is revoked') : undefined;
  };
  const socket = tls.connect({ ...target, secureContext, checkServerIdentity });
  return socket.once('secureConnect', () => trust.admit(socket));
}

/** Gives the server's new connections each renewed certificate. Open ones go on. */
export function followRenewals(server: tls.Server, trust: Trust, signal: AbortSignal): void {
  const unsubscribe = trust.changes.subscribe(() => server.setSecureContext(trust.identity));
  signal.addEventListener('abort', unsubscribe);
}
