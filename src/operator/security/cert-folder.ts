import 'reflect-metadata';
import { createPrivateKey, KeyObject, webcrypto } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { isIP } from 'node:net';
import { dirname, join } from 'node:path';
import * as x509 from '@peculiar/x509';
import type { ClusterSpec } from '../../config/schema.js';
import { messageOf, PilebridgeError } from '../../runtime/errors.js';
import { makeDurableFolder, replaceFile } from '../../runtime/files.js';
import type { Role } from '../../runtime/tls.js';

const DAY_MS = 24 * 3_600_000;
const CA_DAYS = 20 * 365;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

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

export const pemOf = ({ certificate }: Authority): string => `${certificate.toString('pem')}\n`;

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

  async write(file: string, text: string, mode = 0o644): Promise<void> {
    await makeDurableFolder(dirname(join(this.path, file)));
    await replaceFile(join(this.path, file), text, mode);
    this.written.push(file);
  }

  async createAuthority(name: string): Promise<Authority> {
    const usage = [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
    ];
    const authority = await issue([{ O: [this.spec.name] }, { CN: [`pilebridge ${name}`] }], CA_DAYS, usage);
    await this.#save(`${name}.pem`, `${name}.key`, authority);
    return authority;
  }

  async loadAuthority(name: string): Promise<Authority> {
    const [cert, key] = [join(this.path, `${name}.pem`), join(this.path, `${name}.key`)];
    try {
      const pkcs8 = createPrivateKey(await readFile(key)).export({ format: 'der', type: 'pkcs8' });
      const certificate = new x509.X509Certificate(await readFile(cert, 'utf8'));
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
    await this.#save(cert, key, await issue(subject, days, extensions, issuer));
  }

  /** The certificate comes last, so a run that was cut short is made good by the next. */
  async #save(cert: string, key: string, issued: Authority): Promise<void> {
    await this.write(key, KeyObject.from(issued.key).export({ format: 'pem', type: 'pkcs8' }).toString(), 0o600);
    await this.write(cert, pemOf(issued));
  }
}
