import 'reflect-metadata';
import { createPrivateKey, KeyObject, webcrypto, type X509Certificate } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { isIP } from 'node:net';
import { dirname, join } from 'node:path';
import * as x509 from '@peculiar/x509';
import { Integer } from 'asn1js';
import { type CertificateFacts, factsOf, readCertificates } from '../../config/certificates.js';
import { readRevocationList, REVOKED_FILE } from '../../config/revocation-list.js';
import type { ClusterSpec } from '../../config/schema.js';
import { messageOf, PilebridgeError } from '../../runtime/errors.js';
import { isDenied, makeDurableFolder, replaceFile } from '../../runtime/files.js';
import type { Role } from '../../runtime/tls.js';

const DAY_MS = 24 * 3_600_000;
const CA_DAYS = 20 * 365;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const CRL_NUMBER = '2.5.29.20';
/** A line for each certificate that was replaced and is still valid, so that it can be revoked by its holder's name. */
const REPLACED_FILE = 'replaced.txt';

/** Whom a certificate is for, and its files in the folder. */
export interface Subject {
  cert: string;
  key: string;
  name: string;
  role: Role;
  /** The names under which it serves. */
  hosts: string[];
  uris?: string[];
}

/** A certificate that was issued into `file`. */
export type Issued = Omit<CertificateFacts, 'name'> & { file: string };

export interface Authority {
  certificate: x509.X509Certificate;
  key: webcrypto.CryptoKey;
}

/** Without an issuer it signs itself. */
async function issue(
  subject: x509.JsonName,
  days: number,
  extensions: x509.Extension[],
  issuer?: Authority,
): Promise<Authority> {
  const { publicKey, privateKey } = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const certificate = await x509.X509CertificateGenerator.create({
    subject,
    issuer: issuer?.certificate.subjectName ?? subject,
    // Allows for hosts whose clocks are behind.
    notBefore: new Date(Date.now() - DAY_MS),
    notAfter: new Date(Date.now() + days * DAY_MS),
    signingAlgorithm: ALGORITHM,
    publicKey,
    signingKey: issuer?.key ?? privateKey,
    extensions: [
      ...extensions,
      await x509.SubjectKeyIdentifierExtension.create(publicKey),
      await x509.AuthorityKeyIdentifierExtension.create(issuer?.certificate.publicKey ?? publicKey),
    ],
  });
  return { certificate, key: privateKey };
}

/** The cluster's folder of certificates, as a place to issue them into. */
export class CertFolder {
  readonly path: string;
  readonly written: string[] = [];

  constructor(private readonly spec: ClusterSpec) {
    if (spec.security.certs === undefined)
      throw new PilebridgeError(
        'BAD_CLUSTER_FILE',
        'The cluster file names no folder for certificates.',
        'Add "certs" under "security".',
      );
    this.path = spec.security.certs;
  }

  has(file: string): boolean {
    return existsSync(join(this.path, file));
  }

  /** Null if the file is missing or holds no certificate. */
  read(file: string): X509Certificate | null {
    try {
      return readCertificates(join(this.path, file)).first;
    } catch (error) {
      if (error instanceof PilebridgeError) return null;
      throw error;
    }
  }

  /** As after a renewal that was cut short. A key that was moved to its host is not amiss. */
  hasWrongKey(certificate: X509Certificate, key: string): boolean {
    try {
      return this.has(key) && !certificate.checkPrivateKey(createPrivateKey(readFileSync(join(this.path, key))));
    } catch (error) {
      return !isDenied(error);
    }
  }

  lines(file: string): string[] {
    const text = this.has(file) ? readFileSync(join(this.path, file), 'utf8') : '';
    return text.split('\n').flatMap((line) => line.trim() || []);
  }

  get revoked(): Map<string, Date> {
    return readRevocationList(join(this.path, REVOKED_FILE))?.entries ?? new Map<string, Date>();
  }

  get replaced(): Issued[] {
    return this.lines(REPLACED_FILE)
      .map((line) => line.split(' '))
      .map(([file = '', serial = '', end = '']) => ({ file, serial, expiresMs: Date.parse(end) }))
      .filter(({ expiresMs }) => expiresMs > Date.now());
  }

  async writeList(entries: Map<string, Date>, { certificate, key }: Authority): Promise<void> {
    const list = await x509.X509CrlGenerator.create({
      issuer: certificate.subjectName,
      // A list that ran out would lock everyone out of whatever checks that.
      nextUpdate: certificate.notAfter,
      signingAlgorithm: ALGORITHM,
      signingKey: key,
      extensions: [
        await x509.AuthorityKeyIdentifierExtension.create(certificate.publicKey),
        new x509.Extension(CRL_NUMBER, false, new Integer({ value: entries.size }).toBER()),
      ],
      entries: [...entries].map(([serial, revocationDate]) => ({
        serialNumber: serial.padStart(serial.length + (serial.length % 2), '0'),
        revocationDate,
        reason: x509.X509CrlReason.privilegeWithdrawn,
      })),
    });
    await this.write(REVOKED_FILE, Buffer.from(list.rawData));
  }

  /** Leaves a file alone that holds this already. */
  async write(file: string, content: string | Buffer, mode = 0o644): Promise<void> {
    if (this.has(file) && Buffer.from(content).equals(await readFile(join(this.path, file)))) return;
    await makeDurableFolder(dirname(join(this.path, file)));
    await replaceFile(join(this.path, file), content, mode);
    if (!this.written.includes(file)) this.written.push(file);
  }

  async createAuthority(name: string): Promise<Authority> {
    const usage = [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
    ];
    const authority = await issue([{ O: [this.spec.name] }, { CN: [`pilebridge ${name}`] }], CA_DAYS, usage);
    await this.#save(`${name}.pem`, `${name}.key`, authority);
    return authority;
  }

  async loadAuthority(name: string): Promise<Authority> {
    const [cert, key] = [join(this.path, `${name}.pem`), join(this.path, `${name}.key`)];
    try {
      const privateKey = createPrivateKey(await readFile(key));
      // While a CA is being replaced, the file holds both.
      const own = readCertificates(cert).all.find((candidate) => candidate.checkPrivateKey(privateKey));
      if (!own) throw new Error(`it is not the key of ${name}.pem.`);
      const certificate = new x509.X509Certificate(own.toString());
      const pkcs8 = privateKey.export({ format: 'der', type: 'pkcs8' });
      return { certificate, key: await webcrypto.subtle.importKey('pkcs8', pkcs8, ALGORITHM, false, ['sign']) };
    } catch (error) {
      throw new PilebridgeError(
        'USAGE',
        `Cannot sign with ${key}: ${messageOf(error)}`,
        'Run this where the keys of the CAs are kept.',
      );
    }
  }

  async issue({ cert, key, name, role, hosts, uris = [] }: Subject, days: number, issuer: Authority): Promise<void> {
    const names = [
      ...hosts.map((value): x509.JsonGeneralName => ({ type: isIP(value) ? 'ip' : 'dns', value })),
      ...uris.map((value): x509.JsonGeneralName => ({ type: 'url', value })),
    ];
    const extensions = [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature | x509.KeyUsageFlags.keyEncipherment, true),
      new x509.ExtendedKeyUsageExtension([
        x509.ExtendedKeyUsage.clientAuth,
        ...(hosts.length > 0 ? [x509.ExtendedKeyUsage.serverAuth] : []),
      ]),
      ...(names.length > 0 ? [new x509.SubjectAlternativeNameExtension(names)] : []),
    ];
    const subject: x509.JsonName = [{ O: [this.spec.name] }, { OU: [role] }, { CN: [name] }];
    await this.#noteReplaced(cert);
    await this.#save(cert, key, await issue(subject, days, extensions, issuer));
  }

  async #noteReplaced(file: string): Promise<void> {
    const before = this.read(file);
    if (!before) return;
    const lines = [...this.replaced, { file, ...factsOf(before) }].map(
      (one) => `${one.file} ${one.serial} ${new Date(one.expiresMs).toISOString()}\n`,
    );
    await this.write(REPLACED_FILE, [...new Set(lines)].join(''));
  }

  /** The certificate comes last, so a run that was cut short is made good by the next. */
  async #save(cert: string, key: string, issued: Authority): Promise<void> {
    await this.write(key, KeyObject.from(issued.key).export({ format: 'pem', type: 'pkcs8' }).toString(), 0o600);
    await this.write(cert, `${issued.certificate.toString('pem')}\n`);
  }
}
