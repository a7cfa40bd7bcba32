import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { join } from 'node:path';
import { isIP } from 'node:net';
import { createSecureContext, type PeerCertificate } from 'node:tls';
import { messageOf, PilebridgeError } from '../runtime/errors.js';
import type { Identity } from '../runtime/tls.js';
import { readSmallFile } from './followed.js';

export const CERTS_HINT = 'Make the certificates with "pilebridge certs init", and copy this host\'s share here.';

/** What health says of a certificate. */
export interface CertificateFacts {
  /** Its common name. */
  name: string;
  serial: string;
  expiresMs: number;
}

export type IdentityFiles = Record<'ca' | 'cert' | 'key', string>;

export interface LoadedIdentity extends Identity {
  certificate: X509Certificate;
  authorities: X509Certificate[];
}

/** A serial number in one spelling: upper-case hex, with no colons and no leading zeros. */
export const serialOf = (hex: string): string => hex.replace(/:|^[0:]+(?=.)/g, '').toUpperCase();

export function factsOf(certificate: X509Certificate | PeerCertificate): CertificateFacts {
  const { subject, serialNumber, valid_to } =
    certificate instanceof X509Certificate ? certificate.toLegacyObject() : certificate;
  const name = (subject as Partial<typeof subject> | undefined)?.CN;
  return { name: String(name ?? serialNumber), serial: serialOf(serialNumber), expiresMs: Date.parse(valid_to) };
}

export const isFor = (certificate: X509Certificate, host: string): boolean =>
  (isIP(host) ? certificate.checkIP(host) : certificate.checkHost(host, { subject: 'never' })) !== undefined;

const notPem = (path: string): PilebridgeError =>
  new PilebridgeError('BAD_CLUSTER_FILE', `${path} is cut short, is not in PEM form, or has a passphrase.`, CERTS_HINT);

/** A file may hold a chain, or several CAs. */
export function readCertificates(path: string): { pem: Buffer; first: X509Certificate; all: X509Certificate[] } {
  const pem = readSmallFile(path, CERTS_HINT);
  const blocks = pem.toString().split(/(?=-----BEGIN )/);
  try {
    const all = blocks
      .filter((block) => /^-----BEGIN [A-Z0-9 ]*CERT/.test(block))
      .map((one) => new X509Certificate(one));
    if (all[0]) return { pem, first: all[0], all };
  } catch {
    throw notPem(path);
  }
  throw notPem(path);
}

function readKey(path: string): [Buffer, KeyObject] {
  const pem = readSmallFile(path, CERTS_HINT);
  try {
    return [pem, createPrivateKey(pem)];
  } catch {
    throw notPem(path);
  }
}

export function certificateError(path: string, flaw: string): PilebridgeError {
  return new PilebridgeError(
    'BAD_CLUSTER_FILE',
    `The certificate ${path} ${flaw}.`,
    CERTS_HINT.replace('init', 'init --renew'),
  );
}

/** Throws unless the files make an identity that a handshake would accept today. */
export function loadIdentity(folder: string, files: IdentityFiles): LoadedIdentity {
  const path = join(folder, files.cert);
  const { pem: ca, all: authorities } = readCertificates(join(folder, files.ca));
  const { pem: cert, first: certificate, all: chain } = readCertificates(path);
  const [key, privateKey] = readKey(join(folder, files.key));
  const { expiresMs } = factsOf(certificate);
  const issuer = authorities.find(({ publicKey }) => chain.some((link) => link.verify(publicKey)));
  if (!certificate.checkPrivateKey(privateKey)) throw certificateError(path, `does not go with ${files.key}`);
  if (!issuer) throw certificateError(path, `is from another CA than ${files.ca}`);
  if (expiresMs < Date.now()) throw certificateError(path, `expired on ${new Date(expiresMs).toISOString()}`);
  try {
    createSecureContext({ ca, cert, key });
  } catch (error) {
    throw certificateError(path, `cannot be used: ${messageOf(error)}`);
  }
  return { ca, cert, key, certificate, authorities, expiresMs: Math.min(expiresMs, factsOf(issuer).expiresMs) };
}

/** The alternative names of these types, such as `DNS`. */
export function namesIn(certificate: X509Certificate | null, ...types: string[]): string[] {
  return (certificate?.subjectAltName ?? '')
    .split(', ')
    .flatMap((name) => (types.includes(name.split(':')[0] ?? '') ? name.slice(name.indexOf(':') + 1) : []));
}
