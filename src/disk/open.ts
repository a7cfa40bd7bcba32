import { within } from '../runtime/clock.js';
import type { Folder } from '../runtime/files.js';
import type { Runtime } from '../runtime/runtime.js';
import { ignore } from '../runtime/tasks.js';
import { Disk } from './disk.js';
import { Engine, type EngineParts } from './engine/engine.js';
import { Replicas } from './volumes/replicas.js';

const MARKING_MS = 1000;

/** A failing drive fails the journal and the volumes alike, so whichever notices first, the volumes note it before the node stops. */
export async function openDisk(parent: Runtime, parts: EngineParts, volumes: Folder): Promise<Disk> {
  let replicas: Replicas | null = null;
  const crash = (error: unknown): void => {
    const marked = replicas?.markUnsynced() ?? Promise.resolve();
    void within(parent.clock, MARKING_MS, marked, 'the disk')
      .catch(ignore)
      .then(() => parent.crash(error));
  };
  const runtime = { ...parent, crash };
  const engine = await Engine.open(runtime, parts);
  replicas = await Replicas.open(runtime, volumes, engine.space);
  return new Disk(runtime, engine, replicas);
}
