import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { Agent } from 'node:https';
import { join } from 'node:path';
import { CA, trustOf } from '../config/credentials.js';
import { loadKeysFile } from '../config/keys-file.js';
import type { ClusterSpec } from '../config/schema.js';
import { initEtcd } from '../operator/security/etcd-users.js';
import { createKey } from '../operator/security/keys.js';
import { replaceFile } from '../runtime/files.js';
import { securityIn } from './layout.js';

export interface Credentials {
  accessKey: string;
  secretKey: string;
  caFile: string;
}

/** Makes those that a secure local cluster lacks. */
export async function makeSecrets(dir: string, spec: ClusterSpec): Promise<void> {
  const { keys, etcdPasswordFile } = securityIn(dir);
  await (await import('../operator/security/certs.js')).initCerts(spec, { hosts: ['localhost'] });
  if (!existsSync(keys)) await createKey(spec);
  if (!existsSync(etcdPasswordFile)) await replaceFile(etcdPasswordFile, randomBytes(16).toString('hex'), 0o600);
}

export async function credentialsIn(dir: string): Promise<Credentials | null> {
  const { keys, certs } = securityIn(dir);
  // A wrong keys file must not keep the cluster from being stopped.
  const [key] = await loadKeysFile(keys).catch(() => []);
  return key ? { accessKey: key.accessKey, secretKey: key.secretKey, caFile: join(certs, `${CA}.pem`) } : null;
}

/** For asking any of its processes whether it has started. */
export const agentFor = (spec: ClusterSpec): Agent => new Agent({ ...trustOf(spec)?.identity });

export async function requireEtcdPassword(spec: ClusterSpec, timeoutMs: number): Promise<void> {
  await initEtcd(spec, { timeoutMs });
}
