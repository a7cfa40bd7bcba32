import type { Folder } from '../runtime/files.js';
import type { Runtime } from '../runtime/runtime.js';
import { adoptedBy, Disk } from './disk.js';
import { Engine, type EngineParts } from './engine/engine.js';
import { Replicas } from './rows/replicas.js';
import { RunLedger } from './runs/run-ledger.js';

export async function openDisk(runtime: Runtime, parts: EngineParts, volumes: Folder): Promise<Disk> {
  const engine = await Engine.open(runtime, parts);
  const replicas = await Replicas.open(runtime, volumes, engine);
  const { storeId, folder } = parts;
  const runs = await RunLedger.open(runtime, {
    storeId,
    folder,
    engine,
    replicas,
    servedAs: adoptedBy(engine)?.storeId,
  });
  return new Disk(runtime, engine, replicas, runs);
}
