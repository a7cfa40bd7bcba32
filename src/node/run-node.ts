import { join } from 'node:path';
import { destination, pino, stdTimeFunctions } from 'pino';
import type { ClusterSpec } from '../config/schema.js';
import { DataFolder } from '../disk/data-folder.js';
import { Disk } from '../disk/disk.js';
import { Engine } from '../disk/engine/engine.js';
import { openLmdbIndex } from '../disk/engine/index-store.js';
import { Replicas } from '../disk/volumes/replicas.js';
import { openQuorums } from '../distconf/open.js';
import { adminHandler } from '../frontends/admin.js';
import { serveHttp } from '../frontends/gate.js';
import { serveNbd } from '../frontends/nbd/server.js';
import { s3Handler } from '../frontends/s3/handler.js';
import { systemClock as clock } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { makeDurableFolder, systemFolder } from '../runtime/files.js';
import { systemRandom as random } from '../runtime/random.js';
import { childRuntime } from '../runtime/runtime.js';
import { deferred, ignore } from '../runtime/tasks.js';
import { listed } from '../runtime/text.js';
import { tcpTransport } from '../runtime/transport.js';
import { VERSION } from '../runtime/version.js';
import { Warden } from './warden.js';

/** Runs a node on real disks and sockets until `signal` aborts or the node fails. The process should then exit. */
export async function runNode(cluster: ClusterSpec, name: string, level: string, signal: AbortSignal): Promise<void> {
  const nodes = cluster.piles.flatMap((pile) => pile.nodes.map((node) => ({ ...node, pile: pile.name })));
  const spec = nodes.find((node) => node.name === name);
  if (!spec)
    throw new PilebridgeError(
      'USAGE',
      `There is no node "${name}".`,
      `The nodes are ${listed(nodes.map((node) => node.name))}.`,
    );

  // A log that cannot be written, as on a full disk, must not stop the node.
  const log = pino(
    {
      level,
      base: { cluster: cluster.name, pile: spec.pile, node: name },
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    destination({ fd: 2, sync: true, maxLength: 1 << 20 }).on('error', ignore),
  );
  const ended = deferred();
  const runtime = childRuntime({ clock, random, log, signal, crash: ended.reject });
  runtime.signal.addEventListener('abort', () => ended.resolve());
  try {
    const folder = await DataFolder.lock(spec.dataDir);
    const { storeId } = await folder.claim({ cluster: cluster.name, node: name }, random);
    const index = openLmdbIndex(join(folder.storePath, 'index.mdb'));
    const engine = await Engine.open(runtime, {
      storeId,
      folder: systemFolder(folder.storePath),
      index,
      capacityBytes: spec.capacity,
    });
    const volumes = join(folder.storePath, 'volumes');
    await makeDurableFolder(volumes);
    const replicas = await Replicas.open(runtime, systemFolder(volumes), engine.space);
    const warden = new Warden(runtime, {
      self: { cluster: cluster.name, node: name, pile: spec.pile, storeId },
      spec,
      settings: cluster.settings,
      disk: new Disk(runtime, engine, replicas),
      quorums: openQuorums(cluster, clock),
      transport: tcpTransport(cluster.routes),
    });
    await warden.start();
    const s3 = await serveHttp(spec.s3, runtime.signal, s3Handler(warden.objects, warden.gate, warden.meter, runtime));
    s3.on('connection', (socket) => warden.meter.connection(socket));
    if (spec.nbd) await serveNbd(runtime, spec.nbd, warden);
    await serveHttp(spec.admin, runtime.signal, adminHandler(warden));
    log.info({ version: VERSION, s3: spec.s3, nbd: spec.nbd, admin: spec.admin }, 'the node is running');
    if (!signal.aborted) await ended.promise;
  } finally {
    runtime.stop();
  }
}
