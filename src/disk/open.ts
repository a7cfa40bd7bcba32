import type { Folder } from '../runtime/files.js';
import type { Runtime } from '../runtime/runtime.js';
import { Disk } from './disk.js';
import { Engine, type EngineParts } from './engine/engine.js';
import { Replicas } from './volumes/replicas.js';

export async function openDisk(runtime: Runtime, parts: EngineParts, volumes: Folder): Promise<Disk> {
  const engine = await Engine.open(runtime, parts);
  return new Disk(runtime, engine, await Replicas.open(runtime, volumes, engine));
}
