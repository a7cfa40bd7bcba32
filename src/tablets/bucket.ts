import type { Settings } from '../config/settings.js';
import type { BlobId } from '../disk/blob-id.js';
import { startRoutine } from '../runtime/runtime.js';
import { type Listing, listObjects, type ListRequest } from './bucket-listing.js';
import {
  type BucketCommand,
  BucketMachine,
  type ObjectInfo,
  type StoredObject,
  type Upload,
} from './bucket-machine.js';
import { missingBlobs } from './log/channels.js';
import { type TabletContext, TabletLog } from './log/tablet-log.js';
import type { CallContext } from './tablet.js';

/** How often a transfer under way says that it still needs its blobs. */
export const HOLD_EVERY_MS = 1000;
/** How long a replaced object stays after a download last held it. A lapse cuts the download, and harms no data. */
const DOWNLOAD_GRACE_MS = 5000;

export interface BucketApi {
  /** False if the upload's earlier chunks have expired. */
  put(
    request: { key: string; info: Omit<ObjectInfo, 'modifiedMs'>; upload: Upload | null; data: Buffer[] },
    context: CallContext,
  ): Promise<boolean>;
  putChunk(request: { upload: string; index: number; data: Buffer[] }, context: CallContext): Promise<boolean>;
  abort(request: { upload: string }, context: CallContext): Promise<boolean>;
  remove(request: { key: string }, context: CallContext): Promise<boolean>;
  /** With `read`, an object of one blob comes with its data, and a larger one is held for reading. */
  find(request: { key: string; read: boolean }): Promise<{ object: StoredObject | null; data: Buffer[] }>;
  readChunk(request: { id: BlobId }): Promise<{ data: Buffer[] }>;
  /** `holding` is an upload, or the first blob of an object. */
  hold(request: { holding: string }): Promise<void>;
  list(request: ListRequest): Promise<Listing>;
}

type BucketLog = TabletLog<BucketCommand, boolean, BucketMachine>;

/** Releases the uploads and replaced objects that nobody holds any more. Holds are not logged: holders repeat them. */
function startReleasing({ runtime }: TabletContext, log: BucketLog, settings: Settings): (holding: string) => void {
  const { clock } = runtime;
  const { uploads, retired } = log.machine;
  const startedMs = clock.monotonicMs();
  const heldMs = new Map<string, number>();
  const lapsed = (holding: string): boolean =>
    clock.monotonicMs() - (heldMs.get(holding) ?? startedMs) >
    (uploads.has(holding) ? settings.uploadExpiry : DOWNLOAD_GRACE_MS);
  startRoutine(runtime, {
    name: 'releasing blobs',
    everyMs: HOLD_EVERY_MS / 2,
    async round() {
      if (uploads.size + retired.size + heldMs.size === 0) return;
      const unheld = [...uploads.keys(), ...retired.keys()].filter(lapsed);
      for (const holding of [...heldMs.keys()].filter(lapsed)) heldMs.delete(holding);
      await Promise.all(unheld.map((holding) => log.submit(['release', holding])));
    },
  });
  return (holding) => heldMs.set(holding, clock.monotonicMs());
}

export async function startBucket(
  context: TabletContext,
  settings: Settings,
): Promise<{ api: BucketApi; log: BucketLog }> {
  const log: BucketLog = await TabletLog.start(context, () => new BucketMachine());
  const { machine } = log;
  const hold = startReleasing(context, log, settings);

  const api: BucketApi = {
    put: ({ key, info, upload, data }, call) =>
      log.submit(['put', key, { ...info, modifiedMs: context.runtime.clock.wallMs() }, upload], call, data[0]),
    putChunk: ({ upload, index, data }, call) =>
      log.submit(['chunk', upload, index], call, data[0]).finally(() => hold(upload)),
    abort: ({ upload }, call) => log.submit(['release', upload], call),
    remove: ({ key }, call) => log.submit(['delete', key], call),
    async find({ key, read }) {
      for (;;) {
        const object = machine.objects.get(key) ?? null;
        const first = read ? object?.blobs[0] : undefined;
        if (!first || object?.blobs.length !== 1) {
          if (first) hold(first);
          await log.confirm();
          return { object, data: [] };
        }
        const data = await log.read(first);
        if (data) return { object, data: [data] };
        // The blob is gone. That is only right if the object was replaced meanwhile.
        if (machine.objects.get(key) === object) throw missingBlobs([first]);
      }
    },
    async readChunk({ id }) {
      const data = await log.read(id);
      if (!data) throw missingBlobs([id]);
      return { data: [data] };
    },
    hold: ({ holding }) => Promise.resolve(holding).then(hold),
    async list(request) {
      await log.confirm();
      return listObjects(machine, request);
    },
  };
  return { api, log };
}
