import { join } from 'node:path';
import { parseClusterFile } from '../config/cluster-file.js';
import { holderOf } from '../config/credentials.js';
import type { ClusterSpec } from '../config/schema.js';
import { readLimited } from '../config/yaml-file.js';
import { DataFolder } from '../disk/data-folder.js';
import { openLmdbIndex } from '../disk/engine/index-store.js';
import { openDisk } from '../disk/open.js';
import { openQuorums } from '../distconf/open.js';
import { WITNESS } from '../distconf/quorum.js';
import { systemClock as clock } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { makeDurableFolder, systemFolder } from '../runtime/files.js';
import { tuneHeap } from '../runtime/heap.js';
import { stderrLogger } from '../runtime/logger.js';
import { systemRandom as random } from '../runtime/random.js';
import { childRuntime, type Runtime, startRoutine } from '../runtime/runtime.js';
import { deferred } from '../runtime/tasks.js';
import { listed } from '../runtime/text.js';
import { VERSION } from '../runtime/version.js';
import { explainFailure, logScarceDescriptors, reportMemoryFaults } from './failures.js';
import { Listeners } from './listeners.js';
import { StorageNode } from './storage-node.js';

const ROUTES_EVERY_MS = 1000;

interface NodeOptions {
  name: string;
  /** The path of the cluster file. */
  file: string;
  logLevel: string;
  signal: AbortSignal;
}

/** A pile that is added may need routes, and must need no restart. */
function followRoutes(runtime: Runtime, { routes }: ClusterSpec, file: string): void {
  let known: Buffer | null = null;
  const round = async (): Promise<void> => {
    const bytes = await readLimited(file, 'cluster file', 'Put it back before the node restarts.');
    if (known?.equals(bytes)) return;
    known = bytes;
    Object.assign(routes, parseClusterFile(bytes, file).routes);
  };
  startRoutine(runtime, { name: 'rereading the routes', everyMs: ROUTES_EVERY_MS, round });
}

/**
 * Runs a node on real disks and sockets until it has drained after `signal` aborts, or fails. The process should then
 * exit.
 */
export async function runNode(cluster: ClusterSpec, { name, file, logLevel, signal }: NodeOptions): Promise<void> {
  const nodes = cluster.piles.flatMap((pile) => pile.nodes.map((node) => ({ ...node, pile: pile.name })));
  const spec = nodes.find((node) => node.name === name);
  if (!spec)
    throw new PilebridgeError(
      'USAGE',
      `There is no node "${name}".`,
      `The nodes are ${listed(nodes.map((node) => node.name))}.`,
    );

  const log = stderrLogger(logLevel, { cluster: cluster.name, pile: spec.pile, node: name });
  const [ended, crashed] = [deferred(), deferred()];
  const runtime = childRuntime({ clock, random, log, signal: new AbortController().signal, crash: crashed.reject });
  signal.addEventListener('abort', () => ended.resolve());
  tuneHeap();
  try {
    await reportMemoryFaults(log, spec.dataDir);
    logScarceDescriptors(log);
    followRoutes(runtime, cluster, file);
    const listeners = await Listeners.prepare(runtime, cluster, spec);
    const quorums = openQuorums(cluster, clock, holderOf(name));
    const folder = await DataFolder.lock(spec.dataDir);
    const identity = await folder.claim({ cluster: cluster.name, node: name }, random);
    const { storeId } = identity;
    const index = openLmdbIndex(join(folder.storePath, 'index.mdb'));
    const volumes = join(folder.storePath, 'volumes');
    const parts = {
      storeId,
      folder: systemFolder(folder.storePath),
      index,
      capacityBytes: spec.capacity,
      onConfirmed: () => folder.confirm(identity).then(() => makeDurableFolder(volumes)),
    };
    // A start may wait for space, and must not go on past a failed sync.
    const disk = await Promise.race([crashed.promise, ended.promise, openDisk(runtime, parts, systemFolder(volumes))]);
    if (!disk) return;
    const storageNode = new StorageNode(runtime, {
      self: { cluster: cluster.name, node: name, pile: spec.pile },
      spec,
      settings: cluster.settings,
      disk,
      quorums,
      transport: listeners.transport,
      credentials: () => listeners.credentials.report(),
    });
    await storageNode.start();
    listeners.credentials.start(() => [spec.pile, WITNESS].flatMap((quorum) => quorums.endpointsOf(quorum) ?? []));
    await listeners.serve(storageNode);
    log.info({ version: VERSION, s3: spec.s3, nbd: spec.nbd, admin: spec.admin }, 'the node is running');
    if (!signal.aborted) await Promise.race([ended.promise, crashed.promise]);
    log.info({}, 'the node is draining');
    await Promise.race([storageNode.drain(), crashed.promise]);
  } catch (error) {
    throw explainFailure(error, spec.dataDir);
  } finally {
    runtime.stop();
  }
}
