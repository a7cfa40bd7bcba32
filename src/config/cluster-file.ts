import { dirname, resolve } from 'node:path';
import { findConflicts } from './conflicts.js';
import { CLUSTER_FILE_VERSION, clusterSchema, type ClusterSpec, keysUnder } from './schema.js';
import { parseYaml, readLimited } from './yaml-file.js';

export function parseClusterFile(bytes: Buffer, path: string): ClusterSpec {
  const folder = dirname(path);
  const spec = parseYaml(bytes, path, {
    version: CLUSTER_FILE_VERSION,
    schema: clusterSchema,
    keysUnder,
    conflicts: (parsed) => findConflicts(parsed, folder),
    hint: 'Correct the file, and run "pilebridge config check".',
  });
  for (const node of spec.piles.flatMap(({ nodes }) => nodes)) node.dataDir = resolve(folder, node.dataDir);
  for (const key of ['certs', 'keys', 'etcdCaFile', 'etcdPasswordFile'] as const) {
    const typed = spec.security[key];
    if (typed !== undefined) spec.security[key] = resolve(folder, typed);
  }
  return spec;
}

/** Reads and checks a cluster file. Relative paths are taken from the file's own folder. */
export async function loadClusterFile(path: string): Promise<ClusterSpec> {
  const hint = 'Name it with --config or PILEBRIDGE_CONFIG, or start a local cluster with "pilebridge dev up".';
  return parseClusterFile(await readLimited(path, 'cluster file', hint), path);
}
