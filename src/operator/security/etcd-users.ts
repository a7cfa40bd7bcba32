import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { etcdAccessOf, readPassword } from '../../config/credentials.js';
import type { ClusterSpec } from '../../config/schema.js';
import type { EtcdUsers } from '../../distconf/etcd-store.js';
import { openStore } from '../../distconf/open.js';
import { WITNESS } from '../../distconf/quorum.js';
import { isSilence, unreachableError } from '../../distconf/survey.js';
import { requireKnownPile } from '../../piles/planner.js';
import { Deadline, sleep, systemClock } from '../../runtime/clock.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';
import { replaceFile } from '../../runtime/files.js';

const DEFAULT_TIMEOUT_MS = 30_000;
const RETRY_MS = 200;

export interface EtcdInitOptions {
  /** Default: every pile's etcd, and the witness. */
  pile?: string | undefined;
  witness?: boolean | undefined;
  /** It is made if it is missing. Default: `etcd-root-password`, beside the `etcdPasswordFile`. */
  rootPasswordFile?: string | undefined;
  /** How long to wait for an etcd that is starting. */
  timeoutMs?: number | undefined;
}

export interface EtcdInitResult {
  changed: boolean;
  /** `pile` is null for the witness. */
  etcd: { pile: string | null; changed: boolean }[];
}

async function usersOf(spec: ClusterSpec, rootPasswordFile: string | undefined): Promise<EtcdUsers> {
  const { login } = etcdAccessOf(spec);
  const password = login?.password.value ?? '';
  if (!login || login.username === 'root') return { rootPassword: password, user: null };
  const { etcdPasswordFile } = spec.security;
  const path = rootPasswordFile ?? (etcdPasswordFile && join(dirname(etcdPasswordFile), 'etcd-root-password'));
  const hint = 'Name a file for it with --root-password-file, in a folder that exists.';
  if (!path || !existsSync(dirname(path)))
    throw new PilebridgeError('USAGE', "etcd's root user needs a password.", hint);
  if (!existsSync(path)) await replaceFile(path, `${randomBytes(24).toString('hex')}\n`, 0o600);
  const rootPassword = readPassword(path, hint);
  if (!rootPassword) throw new PilebridgeError('USAGE', `${path} is empty.`, 'Put a password in it, or remove it.');
  return { rootPassword, user: { name: login.username, password } };
}

/** Returns whether it had to change anything. It ends with a read as the cluster's user. */
async function initOne(
  spec: ClusterSpec,
  endpoints: string[],
  users: () => Promise<EtcdUsers>,
  deadline: Deadline,
): Promise<boolean> {
  const store = openStore(spec, endpoints, systemClock);
  const anonymous = openStore({ ...spec, security: { ...spec.security, etcdUser: undefined } }, endpoints, systemClock);
  try {
    for (let changed = false; ;) {
      try {
        await store.get('', Math.max(deadline.remainingMs, RETRY_MS));
        return changed;
      } catch (error) {
        if (!isFault(error) || deadline.passed()) throw error;
        if (error.message.includes('authentication is not enabled')) {
          await anonymous.requirePassword(await users(), deadline.remainingMs);
          changed = true;
        } else if (!isSilence(error.message)) throw error;
      }
      await sleep(systemClock, RETRY_MS);
    }
  } finally {
    store.close();
    anonymous.close();
  }
}

/** Waits until each etcd answers. With `etcdUser`, it gives a new or emptied one its users, and leaves the others alone. */
export async function initEtcd(
  spec: ClusterSpec,
  { pile, witness = false, rootPasswordFile, timeoutMs = DEFAULT_TIMEOUT_MS }: EtcdInitOptions = {},
): Promise<EtcdInitResult> {
  if (pile !== undefined) requireKnownPile(spec.piles, pile);
  if (witness && !spec.witness)
    throw new PilebridgeError('USAGE', 'The cluster file names no witness.', 'Add "witness" to it.');
  const isAll = pile === undefined && !witness;
  const sites = [
    ...spec.piles.filter(({ name }) => isAll || name === pile),
    ...(spec.witness && (isAll || witness) ? [{ name: WITNESS, ...spec.witness }] : []),
  ];
  const deadline = new Deadline(systemClock, timeoutMs);
  let users: Promise<EtcdUsers> | undefined;
  const silent = new Map<string, string>();
  const etcd = await Promise.all(
    sites.map(async ({ name, etcd: endpoints }) => ({
      pile: name === WITNESS ? null : name,
      changed: await initOne(spec, endpoints, () => (users ??= usersOf(spec, rootPasswordFile)), deadline).catch(
        (error: unknown) => {
          if (!isFault(error)) throw error;
          silent.set(name, error.message);
          return false;
        },
      ),
    })),
  );
  if (silent.size > 0) throw unreachableError(silent);
  return { changed: etcd.some(({ changed }) => changed), etcd };
}
