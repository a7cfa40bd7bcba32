import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { PilebridgeError } from '../runtime/errors.js';
import type { Role } from '../runtime/tls.js';
import { type CertificateFacts, factsOf, readCertificates } from './certificates.js';
import { CA, CLIENTS_FOLDER, NBD_CA, NBD_CLIENT, OPERATOR } from './credentials.js';
import { type ClusterSpec, isName } from './schema.js';

const MAX_CLIENTS = 4096;

export interface KnownCertificate extends CertificateFacts {
  kind: Role | 'ca';
}

/** The folders, within the folder of certificates, that hold a certificate of an NBD client. */
export function clientFoldersIn(certs: string): string[] {
  let names: string[];
  try {
    names = readdirSync(join(certs, CLIENTS_FOLDER)).filter(isName).sort().slice(0, MAX_CLIENTS);
  } catch {
    names = [];
  }
  return [NBD_CLIENT.folder, ...names.map((name) => join(CLIENTS_FOLDER, name))].filter((folder) =>
    existsSync(join(certs, folder, NBD_CLIENT.cert)),
  );
}

/** The certificates of the CAs, the operator and the NBD clients on this host. Whoever uses a wrong file reports it. */
export function certificatesOnHost({ security: { certs, etcdCaFile } }: ClusterSpec): KnownCertificate[] {
  if (certs === undefined) return [];
  const read = (kind: KnownCertificate['kind'], path: string): KnownCertificate[] => {
    try {
      const { first, all } = readCertificates(path);
      return (kind === 'ca' ? all : [first]).map((certificate) => ({ kind, ...factsOf(certificate) }));
    } catch (error) {
      if (error instanceof PilebridgeError) return [];
      throw error;
    }
  };
  const authorities = [join(certs, `${CA}.pem`), join(certs, `${NBD_CA}.pem`), ...(etcdCaFile ? [etcdCaFile] : [])];
  return [
    ...authorities.flatMap((path) => read('ca', path)),
    ...read('operator', join(certs, `${OPERATOR}.pem`)),
    ...clientFoldersIn(certs).flatMap((folder) => read('nbd-client', join(certs, folder, NBD_CLIENT.cert))),
  ];
}
