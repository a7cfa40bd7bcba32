import { connect } from 'node:tls';
import { type CertificateFacts, factsOf } from '../config/certificates.js';
import { routed, type Routes } from '../runtime/address.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import type { Trust } from '../runtime/tls.js';
import { hostPort } from '../runtime/transport.js';
import type { SeenCertificate } from './credentials-report.js';

const EVERY_MS = 10_000;
const HANDSHAKE_MS = 3000;

/** Null if there is no handshake. Nothing is sent, so the certificate need not be valid: an expired one matters most. */
function servedAt(address: string, { identity: { cert, key } }: Trust): Promise<CertificateFacts | null> {
  return new Promise((resolve) => {
    const socket = connect({ ...hostPort(address), cert, key, rejectUnauthorized: false }, () => {
      resolve(factsOf(socket.getPeerCertificate()));
      socket.resume().end();
    });
    const timer = setTimeout(() => socket.destroy(), HANDSHAKE_MS).unref();
    socket
      .on('error', () => resolve(null))
      .on('close', () => {
        clearTimeout(timer);
        resolve(null);
      });
  });
}

/**
 * What each member of etcd serves. A client's own connection does not tell, as it outlasts a renewal. A member that
 * does not answer keeps what it showed last.
 */
export function followEtcdCertificates(
  runtime: Runtime,
  trust: Trust,
  routes: Routes,
  endpoints: () => string[],
): () => SeenCertificate[] {
  let known: SeenCertificate[] = [];
  const look = async (endpoint: string): Promise<SeenCertificate[]> => {
    const facts = await servedAt(routed(routes, endpoint), trust);
    return facts ? [{ ...facts, kind: 'etcd', name: endpoint }] : known.filter(({ name }) => name === endpoint);
  };
  const round = async (): Promise<void> => {
    known = (await Promise.all(endpoints().map(look))).flat();
  };
  startRoutine(runtime, { name: "looking at etcd's certificates", everyMs: EVERY_MS, on: [trust.changes], round });
  return () => known;
}
