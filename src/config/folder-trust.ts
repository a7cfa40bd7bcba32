import type { X509Certificate } from 'node:crypto';
import { join } from 'node:path';
import type { PeerCertificate, TLSSocket } from 'node:tls';
import { PilebridgeError } from '../runtime/errors.js';
import { Notifier } from '../runtime/notifier.js';
import { counted } from '../runtime/text.js';
import type { Trust } from '../runtime/tls.js';
import {
  certificateError,
  CERTS_HINT,
  factsOf,
  type IdentityFiles,
  isFor,
  type LoadedIdentity,
  loadIdentity,
  readCertificates,
  serialOf,
} from './certificates.js';
import { Followed, LOOK_EVERY_MS } from './followed.js';
import { LIST_HINT, readRevocationList, REVOKED_FILE } from './revocation-list.js';

const REMEMBER_REFUSAL_MS = 10_000;

/** Why a pair that is sound in itself would cut a running process off. */
function misfitOf(next: LoadedIdentity, inUse: LoadedIdentity, hosts: string[]): string | null {
  const [subject, before] = [next.certificate.toLegacyObject().subject, inUse.certificate.toLegacyObject().subject];
  const isKnown = ({ publicKey }: X509Certificate): boolean =>
    inUse.authorities.some((ca) => ca.publicKey.equals(publicKey));
  const lost = hosts.find((host) => isFor(inUse.certificate, host) && !isFor(next.certificate, host));
  if (subject.OU !== before.OU || subject.CN !== before.CN)
    return `is for ${String(subject.CN)}, not for ${String(before.CN)}`;
  if (!next.authorities.some(isKnown)) return 'comes with none of the CAs in use';
  if (Date.parse(next.certificate.validFrom) > Date.now()) return 'is not valid yet';
  return lost === undefined ? null : `lacks the name ${lost}`;
}

/** One holder's certificate, with the CAs and the list of revoked certificates in its folder. */
export class FolderTrust implements Trust {
  readonly changes = new Notifier();
  readonly #certPath: string;
  readonly #listPath: string;
  readonly #list: Followed<ReadonlySet<string>>;
  readonly #identity: Followed<LoadedIdentity>;
  /** Only grows, so that an older list lets nobody back in. */
  readonly #revoked = new Set<string>();
  readonly #peers = new Map<TLSSocket, string>();
  readonly #refusedMs = new Map<string, number>();
  #seen: { identity: LoadedIdentity; list: ReadonlySet<string> | null };
  #timer: NodeJS.Timeout | undefined;

  /** Throws if the files are wrong now. A renewal must keep the names in `hosts`. */
  constructor(folder: string, files: IdentityFiles, hosts: string[] = []) {
    const [caPath, certPath, listPath] = [join(folder, files.ca), join(folder, files.cert), join(folder, REVOKED_FILE)];
    [this.#certPath, this.#listPath] = [certPath, listPath];
    this.#identity = new Followed([caPath, certPath, join(folder, files.key)], (inUse) => {
      const next = loadIdentity(folder, files);
      const misfit =
        inUse && (this.#revoked.has(factsOf(next.certificate).serial) ? 'is revoked' : misfitOf(next, inUse, hosts));
      if (misfit) throw certificateError(certPath, misfit);
      return next;
    });
    this.#list = new Followed<ReadonlySet<string>>([listPath, caPath], () => {
      const list = readRevocationList(listPath);
      // An empty list claims nothing, so it may outlive its CA.
      if (list && list.entries.size > 0 && !readCertificates(caPath).all.some((ca) => list.isSignedBy(ca)))
        throw new PilebridgeError('BAD_CLUSTER_FILE', `${listPath} is from another CA than ${files.ca}.`, LIST_HINT);
      return new Set(list?.entries.keys());
    });
    this.#seen = { identity: this.#identity.value, list: null };
    const flaw = this.#ownRevocation();
    if (flaw) throw flaw;
  }

  get identity(): LoadedIdentity {
    this.refresh();
    return this.#seen.identity;
  }

  get revoked(): ReadonlySet<string> {
    this.refresh();
    return this.#revoked;
  }

  /** What is wrong with the files. */
  get flaws(): PilebridgeError[] {
    const lacking = this.revoked.size - (this.#seen.list?.size ?? 0);
    const message = `${this.#listPath} lacks ${counted(lacking, 'revoked certificate')}, which a restart would let back in.`;
    return [
      this.#identity.flaw ?? this.#ownRevocation(),
      this.#list.flaw ?? (lacking > 0 ? new PilebridgeError('BAD_CLUSTER_FILE', message, LIST_HINT) : null),
    ].filter((flaw) => flaw !== null);
  }

  /** The names in the revoked certificates that were shown lately. */
  get refused(): string[] {
    return [...this.#refusedMs]
      .filter(([, atMs]) => performance.now() - atMs < REMEMBER_REFUSAL_MS)
      .map(([name]) => name);
  }

  refuses(certificate: Partial<PeerCertificate>): boolean {
    const revoked = this.revoked.has(serialOf(certificate.serialNumber ?? ''));
    const name = String(certificate.subject?.CN);
    if (revoked) this.#refusedMs.set(name, performance.now());
    else this.#refusedMs.delete(name);
    return revoked;
  }

  admit(socket: TLSSocket): boolean {
    const certificate = socket.getPeerCertificate() as Partial<PeerCertificate> | null;
    if (!certificate || this.refuses(certificate)) socket.destroy();
    if (socket.destroyed) return false;
    this.#peers.set(socket, serialOf(certificate?.serialNumber ?? ''));
    // Nothing else may look at the files while a connection only stays open.
    this.#timer ??= setInterval(() => this.refresh(), LOOK_EVERY_MS).unref();
    socket.once('close', () => {
      this.#peers.delete(socket);
      if (this.#peers.size > 0) return;
      clearInterval(this.#timer);
      this.#timer = undefined;
    });
    return true;
  }

  /** Takes up whatever has changed in the files. It looks at most once a second. */
  refresh(): void {
    const [before, list] = [this.#seen, this.#list.value];
    if (list !== before.list) for (const serial of list) this.#revoked.add(serial);
    this.#seen = { identity: this.#identity.value, list };
    if (this.#seen.identity !== before.identity) this.changes.notify();
    if (list !== before.list) for (const [socket, serial] of this.#peers) if (list.has(serial)) socket.destroy();
  }

  #ownRevocation(): PilebridgeError | null {
    return this.revoked.has(serialOf(this.identity.certificate.serialNumber))
      ? new PilebridgeError('BAD_CLUSTER_FILE', `The certificate ${this.#certPath} is revoked.`, CERTS_HINT)
      : null;
  }
}
