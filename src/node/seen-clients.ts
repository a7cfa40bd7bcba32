import type { TLSSocket } from 'node:tls';
import { factsOf } from '../config/certificates.js';
import type { SeenCertificate } from './credentials-report.js';

/** Long enough for a client that comes once a day. */
const REMEMBER_MS = 25 * 3_600_000;
const MAX_GONE = 1024;
const MAX_REPORTED = 256;

interface Seen {
  certificate: SeenCertificate;
  connections: number;
  leftMs: number;
}

/** The certificates that operators and NBD clients show to this node. */
export class SeenClients {
  readonly #seen = new Map<string, Seen>();

  note(kind: 'operator' | 'nbd-client', socket: TLSSocket): void {
    const facts = factsOf(socket.getPeerCertificate());
    const id = `${kind} ${facts.serial}`;
    const seen = this.#seen.get(id) ?? { certificate: { kind, ...facts }, connections: 0, leftMs: 0 };
    this.#seen.set(id, seen);
    seen.connections += 1;
    socket.once('close', () => {
      seen.connections -= 1;
      seen.leftMs = Date.now();
      if (this.#seen.size > MAX_GONE && seen.connections === 0) this.#seen.delete(id);
    });
  }

  /** Those that end first. A client that has left is forgotten once it has come with another, or can come no more. */
  list(revoked: ReadonlySet<string>): SeenCertificate[] {
    const nameOf = ({ certificate }: Seen): string => `${certificate.kind} ${certificate.name}`;
    const lastMs = (seen: Seen): number => (seen.connections > 0 ? Infinity : seen.leftMs);
    const byTime = [...this.#seen.values()].sort((left, right) => lastMs(left) - lastMs(right) || 0);
    const latest = new Map(byTime.map((seen) => [nameOf(seen), seen]));
    for (const [id, seen] of this.#seen) {
      const { expiresMs, serial } = seen.certificate;
      const isOver = Math.min(expiresMs, seen.leftMs + REMEMBER_MS) < Date.now() || revoked.has(serial);
      if (seen.connections === 0 && (isOver || latest.get(nameOf(seen)) !== seen)) this.#seen.delete(id);
    }
    return [...this.#seen.values()]
      .map(({ certificate, connections }) => ({ ...certificate, gone: connections === 0 }))
      .sort((left, right) => left.expiresMs - right.expiresMs)
      .slice(0, MAX_REPORTED);
  }
}
