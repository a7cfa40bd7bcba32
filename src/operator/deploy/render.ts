import { existsSync } from 'node:fs';
import { readdir, readFile, rm } from 'node:fs/promises';
import { dirname, join, relative, resolve } from 'node:path';
import { loadClusterFile, parseClusterFile } from '../../config/cluster-file.js';
import { exposedAddressOf } from '../../config/credentials.js';
import { loadKeysFile } from '../../config/keys-file.js';
import type { ClusterSpec } from '../../config/schema.js';
import { refuse } from '../../piles/operations.js';
import { messageOf, PilebridgeError } from '../../runtime/errors.js';
import { makeDurableFolder, replaceFile } from '../../runtime/files.js';
import { bundleFor, CLUSTER_FILE, type Source } from './bundle.js';
import { hostsIn, placementWarnings } from './hosts.js';
import { INSTALLER, installerOf, PUSHER, pusherOf } from './installer.js';

/** Marks a folder from which files may be removed, and holds its cluster's name. */
const MARK = '.pilebridge-hosts';

export interface Rendered {
  changed: boolean;
  folder: string;
  /** Each has a folder of its name. */
  hosts: { name: string; units: string[] }[];
  /** Paths within `folder`. */
  written: string[];
  removed: string[];
  warnings: string[];
}

async function readSource(clusterFile: string): Promise<Source> {
  const here = await loadClusterFile(clusterFile);
  const bytes = await readFile(clusterFile);
  if (here.security.keys !== undefined) await loadKeysFile(here.security.keys);
  return { bytes, here, there: parseClusterFile(bytes, CLUSTER_FILE) };
}

/** What would keep the nodes from starting, or from reaching etcd. */
function checkSecurity(spec: ClusterSpec): void {
  const { etcdCaFile, etcdUser, etcdPasswordFile } = spec.security;
  const exposed = spec.piles.flatMap(({ nodes }) => nodes.flatMap((node) => exposedAddressOf(spec, node) ?? []));
  const flaw = (message: string, hint: string): PilebridgeError =>
    new PilebridgeError('BAD_CLUSTER_FILE', message, hint);
  if (exposed[0] && !spec.insecure)
    throw flaw(
      `No node would listen on ${exposed[0]} without TLS and keys.`,
      'Add "certs" and "keys" under "security".',
    );
  if (etcdUser !== undefined && etcdPasswordFile === undefined)
    throw flaw(
      `The units would have no password for the etcd user ${etcdUser}.`,
      'Add "etcdPasswordFile" under "security".',
    );
  if (etcdCaFile !== undefined)
    throw flaw(
      'The rendered etcd would have certificates from "certs", and not from "etcdCaFile".',
      'Remove that key, or set up the hosts by hand.',
    );
}

/** The files that an earlier run has left. Any other folder must be empty. */
async function earlierFiles(folder: string, cluster: string): Promise<string[]> {
  if (!existsSync(folder)) return [];
  const [owner, names] = await Promise.all([
    readFile(join(folder, MARK), 'utf8').catch(() => null),
    readdir(folder).catch((error: unknown) => {
      throw new PilebridgeError(
        'USAGE',
        `Cannot write into ${folder}: ${messageOf(error)}`,
        'Name a folder with --out.',
      );
    }),
  ]);
  if (names.length > 0 && owner !== cluster)
    throw refuse(
      `${folder} holds other files than those of cluster ${cluster}.`,
      'Name an empty or a new folder with --out.',
    );
  // Only hosts' folders are looked into, and links are not followed.
  const filesIn = async (path: string): Promise<string[]> => {
    const entries = await readdir(path, { withFileTypes: true });
    const found = entries.map(async (entry) =>
      entry.isDirectory() ? filesIn(join(path, entry.name)) : [join(path, entry.name)],
    );
    return (await Promise.all(found)).flat();
  };
  const hosts = (await readdir(folder, { withFileTypes: true })).filter(
    (entry) => entry.isDirectory() && existsSync(join(folder, entry.name, INSTALLER)),
  );
  return (await Promise.all(hosts.map(({ name }) => filesIn(join(folder, name)))))
    .flat()
    .map((path) => relative(folder, path));
}

/**
 * Writes a folder for each host of a cluster file: its etcd's settings, its units, its share of the secrets, and a
 * script that installs them. It contacts nothing. `out` is by default `hosts`, beside the cluster file.
 */
export async function renderHosts(
  clusterFile: string,
  { out, dryRun = false }: { out?: string | undefined; dryRun?: boolean | undefined } = {},
): Promise<Rendered> {
  const source = await readSource(clusterFile);
  const spec = source.there;
  checkSecurity(spec);
  const folder = resolve(out ?? join(dirname(clusterFile), 'hosts'));
  const hosts = hostsIn(spec);
  const bundles = hosts.map((host) => ({ name: host.name, ...bundleFor(host, source) }));
  const wanted = new Map(
    bundles.flatMap((bundle) =>
      [{ name: INSTALLER, content: installerOf(bundle) }, ...bundle.parts].map(
        ({ name, content }) => [join(bundle.name, name), Buffer.from(content)] as const,
      ),
    ),
  );
  wanted.set(PUSHER, Buffer.from(pusherOf(hosts.map(({ name }) => name))));

  const removed = (await earlierFiles(folder, spec.name)).filter((path) => !wanted.has(path));
  const changes: [string, Buffer][] = [];
  for (const [path, content] of wanted) {
    const before = await readFile(join(folder, path)).catch(() => null);
    if (!before?.equals(content)) changes.push([path, content]);
  }
  if (!dryRun) {
    for (const [path, content] of [[MARK, spec.name] as const, ...changes]) {
      await makeDurableFolder(dirname(join(folder, path)));
      await replaceFile(join(folder, path), content, 0o600);
    }
    // A host that has left the file loses its whole folder, as that holds its secrets.
    const topOf = (path: string): string => path.slice(0, path.indexOf('/'));
    for (const path of removed)
      await rm(join(folder, hosts.some(({ name }) => name === topOf(path)) ? path : topOf(path)), {
        recursive: true,
        force: true,
      });
  }
  return {
    changed: changes.length + removed.length > 0,
    folder,
    hosts: bundles.map(({ name, units }) => ({ name, units })),
    written: changes.map(([path]) => path),
    removed,
    warnings: placementWarnings(spec, hosts),
  };
}
