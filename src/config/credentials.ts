import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { isLoopback } from '../runtime/address.js';
import { hasCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import type { Identity } from '../runtime/tls.js';
import { hostPort } from '../runtime/transport.js';
import { addressesOf, type ClusterSpec, type NodeSpec } from './schema.js';

/** The names of the files in the folder of certificates, less `.pem` or `.key`. */
export const CA = 'ca';
/** Apart from the other, so that a client of volumes cannot get into etcd. */
export const NBD_CA = 'nbd-ca';
export const OPERATOR = 'operator';
/** libnbd and QEMU look for these names. */
export const NBD_CLIENT = { folder: 'nbd-client', ca: 'ca-cert.pem', cert: 'client-cert.pem', key: 'client-key.pem' };
export const holderOf = (node: string): string => `node-${node}`;

const CERTS_HINT = 'Make the certificates with "pilebridge certs init", and copy this host\'s share here.';

export interface EtcdAccess {
  tls: Pick<Identity, 'ca' | 'cert' | 'key'> | null;
  login: { username: string; password: string } | null;
}

function read(path: string, hint = CERTS_HINT): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw new PilebridgeError(
      'BAD_CLUSTER_FILE',
      `Cannot read ${path}: ${hasCode(error, 'ENOENT') ? 'it does not exist' : messageOf(error)}.`,
      hint,
    );
  }
}

function parsed<T>(path: string, parse: (bytes: Buffer) => T): [Buffer, T] {
  const bytes = read(path);
  try {
    return [bytes, parse(bytes)];
  } catch {
    throw new PilebridgeError('BAD_CLUSTER_FILE', `${path} is not in PEM form, or has a passphrase.`, CERTS_HINT);
  }
}

export const readCertificate = (path: string): [Buffer, X509Certificate] =>
  parsed(path, (bytes) => new X509Certificate(bytes));

const identities = new WeakMap<ClusterSpec, Map<string, Identity>>();

/** Null without TLS. The files are read once. */
export function identityOf(spec: ClusterSpec, holder = OPERATOR): Identity | null {
  const { certs } = spec.security;
  if (certs === undefined) return null;
  const known = identities.get(spec) ?? new Map<string, Identity>();
  identities.set(spec, known);
  const identity =
    known.get(holder) ?? loadIdentity(certs, { ca: `${CA}.pem`, cert: `${holder}.pem`, key: `${holder}.key` });
  known.set(holder, identity);
  return identity;
}

/** Null without TLS. `folder` is that of one NBD client. */
export function nbdIdentityOf({ security: { certs } }: ClusterSpec, folder?: string): Identity | null {
  const path = folder ?? (certs && join(certs, NBD_CLIENT.folder));
  return path ? loadIdentity(path, NBD_CLIENT) : null;
}

function loadIdentity(folder: string, files: Record<'ca' | 'cert' | 'key', string>): Identity {
  const path = join(folder, files.cert);
  const [ca, authority] = readCertificate(join(folder, files.ca));
  const [cert, certificate] = readCertificate(path);
  const [key, privateKey] = parsed(join(folder, files.key), createPrivateKey);
  const expiresMs = Date.parse(certificate.validTo);
  // A file of several CAs, or a chain, is left for the handshake to judge.
  const isSingle = (pem: Buffer): boolean => pem.indexOf('-----BEGIN') === pem.lastIndexOf('-----BEGIN');
  const flaw = !certificate.checkPrivateKey(privateKey)
    ? `does not go with ${files.key}`
    : isSingle(ca) && isSingle(cert) && !certificate.verify(authority.publicKey)
      ? `is from another CA than ${files.ca}`
      : expiresMs < Date.now() && `expired on ${new Date(expiresMs).toISOString()}`;
  if (flaw)
    throw new PilebridgeError(
      'BAD_CLUSTER_FILE',
      `The certificate ${path} ${flaw}.`,
      CERTS_HINT.replace('init', 'init --renew'),
    );
  return { ca, cert, key, expiresMs: Math.min(expiresMs, Date.parse(authority.validTo)) };
}

export function etcdAccessOf(spec: ClusterSpec, holder = OPERATOR): EtcdAccess {
  const { etcdCaFile, etcdUser: username, etcdPasswordFile } = spec.security;
  const identity = identityOf(spec, holder);
  const tls = identity && (etcdCaFile === undefined ? identity : { ...identity, ca: readCertificate(etcdCaFile)[0] });
  if (username === undefined) return { tls, login: null };
  const hint = 'Put the password in the file that "etcdPasswordFile" names, or in PILEBRIDGE_ETCD_PASSWORD.';
  const password =
    process.env['PILEBRIDGE_ETCD_PASSWORD'] ||
    (etcdPasswordFile &&
      read(etcdPasswordFile, hint)
        .toString()
        .replace(/^\ufeff|[\r\n]+$/g, ''));
  if (!password) throw new PilebridgeError('BAD_CLUSTER_FILE', `The etcd user ${username} has no password.`, hint);
  return { tls, login: { username, password } };
}

/** An address of the node that others could reach without TLS or without keys. */
export function exposedAddressOf({ security }: ClusterSpec, node: NodeSpec): string | undefined {
  if (security.certs !== undefined && security.keys !== undefined) return undefined;
  return addressesOf(node).find(([, address]) => !isLoopback(hostPort(address).host))?.[1];
}
