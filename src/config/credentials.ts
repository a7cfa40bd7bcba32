import { join } from 'node:path';
import { isLoopback } from '../runtime/address.js';
import { PilebridgeError } from '../runtime/errors.js';
import type { Trust } from '../runtime/tls.js';
import { hostPort } from '../runtime/transport.js';
import { readCertificates } from './certificates.js';
import { FolderTrust } from './folder-trust.js';
import { Followed, readSmallFile } from './followed.js';
import { addressesOf, type ClusterSpec, type NodeSpec } from './schema.js';

/** The names of the files in the folder of certificates, less `.pem` or `.key`. */
export const CA = 'ca';
/** Apart from the other, so that a client of volumes cannot get into etcd. */
export const NBD_CA = 'nbd-ca';
export const OPERATOR = 'operator';
/** libnbd and QEMU look for these names. */
export const NBD_CLIENT = { folder: 'nbd-client', ca: 'ca-cert.pem', cert: 'client-cert.pem', key: 'client-key.pem' };
export const CLIENTS_FOLDER = 'nbd-clients';
export const holderOf = (node: string): string => `node-${node}`;
/** Null is the witness. */
export const etcdHolderOf = (pile: string | null): string => (pile === null ? 'witness' : `etcd-${pile}`);

export const hostsOf = (node: NodeSpec): string[] => addressesOf(node).map(([, address]) => hostPort(address).host);

/** Each part follows its files. */
export interface EtcdAccess {
  /** `ca` is null unless etcd's certificates are from another CA. */
  tls: { trust: Trust; ca: Followed<Buffer> | null } | null;
  login: { username: string; password: Followed<string> } | null;
}

const trusts = new WeakMap<ClusterSpec, Map<string, FolderTrust>>();

/** Null without TLS. All of a process's connections under one name share it. */
export function trustOf(spec: ClusterSpec, holder = OPERATOR): FolderTrust | null {
  const { certs } = spec.security;
  if (certs === undefined) return null;
  const known = trusts.get(spec) ?? new Map<string, FolderTrust>();
  trusts.set(spec, known);
  let trust = known.get(holder);
  if (!trust) {
    const node = spec.piles.flatMap(({ nodes }) => nodes).find(({ name }) => holderOf(name) === holder);
    trust = new FolderTrust(
      certs,
      { ca: `${CA}.pem`, cert: `${holder}.pem`, key: `${holder}.key` },
      node && hostsOf(node),
    );
    known.set(holder, trust);
  }
  return trust;
}

/** Null without TLS. `folder` is that of one NBD client. */
export function nbdTrustOf({ security: { certs } }: ClusterSpec, folder?: string): FolderTrust | null {
  const path = folder ?? (certs && join(certs, NBD_CLIENT.folder));
  return path ? new FolderTrust(path, NBD_CLIENT) : null;
}

export const followAuthorities = (path: string): Followed<Buffer> =>
  new Followed([path], () => readCertificates(path).pem);

function followPassword(username: string, file: string | undefined): Followed<string> {
  const hint = 'Put the password in the file that "etcdPasswordFile" names, or in PILEBRIDGE_ETCD_PASSWORD.';
  const given = process.env['PILEBRIDGE_ETCD_PASSWORD'];
  return new Followed(given || file === undefined ? [] : [file], () => {
    const password = given || (file && readPassword(file, hint));
    if (!password) throw new PilebridgeError('BAD_CLUSTER_FILE', `The etcd user ${username} has no password.`, hint);
    return password;
  });
}

export function readPassword(path: string, hint: string): string {
  return readSmallFile(path, hint)
    .toString()
    .replace(/^\ufeff|[\r\n]+$/g, '');
}

export function etcdAccessOf(spec: ClusterSpec, holder = OPERATOR): EtcdAccess {
  const { etcdCaFile, etcdUser: username, etcdPasswordFile } = spec.security;
  const trust = trustOf(spec, holder);
  return {
    tls: trust && { trust, ca: etcdCaFile === undefined ? null : followAuthorities(etcdCaFile) },
    login: username === undefined ? null : { username, password: followPassword(username, etcdPasswordFile) },
  };
}

/** An address of the node that others could reach without TLS or without keys. */
export function exposedAddressOf({ security }: ClusterSpec, node: NodeSpec): string | undefined {
  if (security.certs !== undefined && security.keys !== undefined) return undefined;
  return addressesOf(node).find(([, address]) => !isLoopback(hostPort(address).host))?.[1];
}
