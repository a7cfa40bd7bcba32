import 'reflect-metadata';
import { createPrivateKey, KeyObject, webcrypto } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { isIP } from 'node:net';
import { dirname, join } from 'node:path';
import * as x509 from '@peculiar/x509';
import { CA, holderOf, NBD_CA, OPERATOR } from '../../config/credentials.js';
import { addressesOf, type ClusterSpec } from '../../config/schema.js';
import { parseAddress } from '../../runtime/address.js';
import { messageOf, PilebridgeError } from '../../runtime/errors.js';
import { makeDurableFolder, replaceFile } from '../../runtime/files.js';
import type { Role } from '../../runtime/tls.js';
import { hostPort } from '../../runtime/transport.js';

const DAY_MS = 24 * 3_600_000;
const CA_DAYS = 20 * 365;
const DEFAULT_DAYS = 825;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
/** libnbd and QEMU look for these names. */
const NBD_CLIENT = { folder: 'nbd-client', ca: 'ca-cert.pem', cert: 'client-cert.pem', key: 'client-key.pem' };

export interface CertOptions {
  /** More names under which clients reach the nodes, such as a load balancer's. */
  hosts?: string[] | undefined;
  days?: number | undefined;
  /** Replaces all but the CAs. */
  renew?: boolean | undefined;
}

interface Holder {
  cert: string;
  key: string;
  name: string;
  role: Role;
  hosts: string[];
}

interface Authority {
  certificate: x509.X509Certificate;
  key: webcrypto.CryptoKey;
}

function holdersOf({ piles, witness, routes }: ClusterSpec, extra: string[]): Holder[] {
  const holder = (name: string, role: Role, addresses: string[], more: string[] = []): Holder => {
    const hosts = addresses
      .flatMap((address) => [address, routes[address] ?? address])
      .map((address) => hostPort(address).host);
    return { cert: `${name}.pem`, key: `${name}.key`, name, role, hosts: [...new Set([...hosts, ...more])] };
  };
  return [
    holder(OPERATOR, 'operator', []),
    ...piles.flatMap(({ name, etcd, nodes }) => [
      holder(`etcd-${name}`, 'etcd', etcd),
      ...nodes.map((node) =>
        holder(
          holderOf(node.name),
          'node',
          addressesOf(node).map(([, address]) => address),
          extra,
        ),
      ),
    ]),
    ...(witness ? [holder('witness', 'etcd', witness.etcd)] : []),
    {
      ...holder(NBD_CLIENT.folder, 'nbd-client', []),
      cert: join(NBD_CLIENT.folder, NBD_CLIENT.cert),
      key: join(NBD_CLIENT.folder, NBD_CLIENT.key),
    },
  ];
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

const pemOf = ({ certificate }: Authority): string => `${certificate.toString('pem')}\n`;

/** Makes whatever certificates the cluster file calls for and its folder lacks. Returns the files that it wrote. */
export async function initCerts(
  spec: ClusterSpec,
  { hosts = [], days = DEFAULT_DAYS, renew = false }: CertOptions = {},
): Promise<{ folder: string; written: string[] }> {
  const folder = spec.security.certs;
  if (folder === undefined)
    throw new PilebridgeError(
      'BAD_CLUSTER_FILE',
      'The cluster file names no folder for certificates.',
      'Add "certs" under "security".',
    );
  const odd = hosts.find((host) => !isIP(host) && !parseAddress(`${host.replace(/^\*\./, '')}:1`));
  if (odd !== undefined)
    throw new PilebridgeError(
      'USAGE',
      `"${odd}" is not a host name or an IP address.`,
      'Give it without a scheme or a port.',
    );
  const holders = holdersOf(spec, hosts);
  const written: string[] = [];
  const write = async (name: string, text: string, mode: number): Promise<void> => {
    await makeDurableFolder(dirname(join(folder, name)));
    await replaceFile(join(folder, name), text, mode);
    written.push(name);
  };
  // The certificate comes last, so a run that was cut short is made good by the next.
  const save = async (cert: string, key: string, issued: Authority): Promise<Authority> => {
    await write(key, KeyObject.from(issued.key).export({ format: 'pem', type: 'pkcs8' }).toString(), 0o600);
    await write(cert, pemOf(issued), 0o644);
    return issued;
  };
  const authority = async (name: string): Promise<Authority> => {
    const [cert, key] = [`${name}.pem`, `${name}.key`];
    if (!existsSync(join(folder, cert))) {
      const usage = [
        new x509.BasicConstraintsExtension(true, 0, true),
        new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      ];
      const issued = holders.find(
        (holder) => (holder.role === 'nbd-client') === (name === NBD_CA) && existsSync(join(folder, holder.cert)),
      );
      if (issued)
        throw new PilebridgeError(
          'USAGE',
          `${folder} has ${issued.cert}, but not ${cert}, which issued it.`,
          'Put that back, or use an empty folder for a new CA.',
        );
      return save(cert, key, await issue([{ O: [spec.name] }, { CN: [`pilebridge ${name}`] }], CA_DAYS, usage));
    }
    try {
      const pkcs8 = createPrivateKey(await readFile(join(folder, key))).export({ format: 'der', type: 'pkcs8' });
      const certificate = new x509.X509Certificate(await readFile(join(folder, cert), 'utf8'));
      return { certificate, key: await webcrypto.subtle.importKey('pkcs8', pkcs8, ALGORITHM, false, ['sign']) };
    } catch (error) {
      throw new PilebridgeError(
        'USAGE',
        `Cannot sign with ${join(folder, key)}: ${messageOf(error)}`,
        'Run this where the keys of the CAs are kept.',
      );
    }
  };

  const [ca, nbdCa] = [await authority(CA), await authority(NBD_CA)];
  for (const holder of holders) {
    if (!renew && existsSync(join(folder, holder.cert))) continue;
    const serves = holder.hosts.length > 0;
    const names = holder.hosts.map((value): x509.JsonGeneralName => ({ type: isIP(value) ? 'ip' : 'dns', value }));
    const extensions = [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature | x509.KeyUsageFlags.keyEncipherment, true),
      new x509.ExtendedKeyUsageExtension([
        x509.ExtendedKeyUsage.clientAuth,
        ...(serves ? [x509.ExtendedKeyUsage.serverAuth] : []),
      ]),
      ...(serves ? [new x509.SubjectAlternativeNameExtension(names)] : []),
    ];
    const ofNbd = holder.role === 'nbd-client';
    if (ofNbd) await write(join(NBD_CLIENT.folder, NBD_CLIENT.ca), pemOf(ca) + pemOf(nbdCa), 0o644);
    const subject: x509.JsonName = [{ O: [spec.name] }, { OU: [holder.role] }, { CN: [holder.name] }];
    await save(holder.cert, holder.key, await issue(subject, days, extensions, ofNbd ? nbdCa : ca));
  }
  return { folder, written };
}
