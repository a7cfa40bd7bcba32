import type { Settings } from '../config/settings.js';
import { type BlobId, blobSize } from '../disk/blob-id.js';
import { Deadline } from '../runtime/clock.js';
import { Fault } from '../runtime/fault.js';
import { sum } from '../runtime/tasks.js';
import { startTabletRoutine, type TabletContext, TabletLog } from '../tablets/log/tablet-log.js';
import type { CallContext } from '../tablets/tablet.js';
import { type Listing, listMultiparts, listObjects, type ListRequest, type MultipartListing } from './listing.js';
import {
  type BucketCommand,
  BucketMachine,
  type Condition,
  describeKey,
  type Headers,
  type MultipartInfo,
  type ObjectInfo,
  type Outcome,
  type StoredObject,
  type Upload,
} from './machine.js';

/** How often a transfer under way says that it still needs its blobs. */
export const HOLD_EVERY_MS = 1000;
/** How long a replaced object stays after a download last held it. A lapse cuts the download, and harms no data. */
const DOWNLOAD_GRACE_MS = 5000;
const PAGE_BLOBS = 1024;

export type NewInfo = Omit<ObjectInfo, 'modifiedMs'>;

/** A body whose last chunk is `data`. */
export interface Content {
  key: string;
  info: NewInfo;
  upload: Upload | null;
  data: Buffer[];
}

export interface Written {
  outcome: Outcome;
  modifiedMs: number;
}

export interface MultipartName {
  key: string;
  id: string;
}

/** Some of an object's blobs, the first of which begins at `offset`. */
export interface BlobPage {
  offset: number;
  blobs: BlobId[];
}

/** One of an object's blobs, and where in the object it begins. */
export interface Chunk {
  id: BlobId;
  offset: number;
}

/** Once the bucket is closed, all but `close` fail with GONE. */
export interface BucketApi {
  put(request: Content & { condition: Condition }, context: CallContext): Promise<Written>;
  putChunk(request: { upload: string; index: number; data: Buffer[] }, context: CallContext): Promise<Outcome>;
  abort(request: { upload: string }, context: CallContext): Promise<Outcome>;
  remove(request: { key: string; condition: Condition }, context: CallContext): Promise<Outcome>;
  /**
   * With `read`, an object of one blob comes with its data. A larger one is held for the download, and comes with its
   * first page of blob ids. `lost` is then the first of its chunks that is known to be lost.
   */
  find(request: { key: string; read: boolean }): Promise<{ object: StoredObject | null; data: Buffer[]; lost?: Chunk }>;
  /** The page of blob ids that covers `offset`, in the object whose first blob is `first`. */
  locate(request: { key: string; first: BlobId; offset: number }): Promise<BlobPage>;
  /** `key` lets the tablet search for a lost chunk. A node of the first release sends none. */
  readChunk(request: { id: BlobId; key?: string }): Promise<{ data: Buffer[] }>;
  /** Keeps a transfer's blobs for a while longer. `holding` is an upload's id, or the first blob of an object. */
  hold(request: { holding: string }): Promise<void>;
  list(request: ListRequest): Promise<Listing>;
  begin(request: MultipartName & { headers: Headers }, context: CallContext): Promise<Outcome>;
  putPart(request: Content & { id: string; number: number }, context: CallContext): Promise<Written>;
  /** Up to `limit` parts after a number. */
  parts(
    request: MultipartName & { after: number; limit: number },
  ): Promise<(MultipartInfo & { parts: (ObjectInfo & { number: number })[] }) | null>;
  complete(
    request: MultipartName & { revision: number; numbers: number[]; info: NewInfo; condition: Condition },
    context: CallContext,
  ): Promise<Written>;
  cancel(request: MultipartName, context: CallContext): Promise<Outcome>;
  multiparts(request: ListRequest & { afterId: string }): Promise<MultipartListing>;
  close(request: object, context: CallContext): Promise<Outcome>;
  summary(request: object): Promise<{ objects: number; bytes: number }>;
}

const GROWING: BucketCommand[0][] = ['put', 'chunk', 'part', 'begin'];

type BucketLog = TabletLog<BucketCommand, Outcome, BucketMachine>;

/** Releases the uploads and replaced objects that nobody holds any more. Holds are not logged: holders repeat them. */
function startReleasing({ runtime }: TabletContext, log: BucketLog, settings: Settings): (holding: string) => void {
  const { clock } = runtime;
  const { uploads, retired, multiparts } = log.machine;
  const startedMs = clock.monotonicMs();
  const heldMs = new Map<string, number>();
  const lapsed = (holding: string): boolean =>
    clock.monotonicMs() - (heldMs.get(holding) ?? startedMs) >
    (uploads.has(holding) ? settings.uploadExpiry : DOWNLOAD_GRACE_MS);
  const abandoned = (): BucketCommand[] => {
    const oldestMs = clock.wallMs() - settings.multipartExpiry;
    return [...multiparts.values()]
      .filter(
        ({ createdMs, parts }) =>
          createdMs < oldestMs && [...parts.values()].every(({ modifiedMs }) => modifiedMs < oldestMs),
      )
      .map(({ key, id }) => ['cancel', key, id]);
  };
  let sweep = new Deadline(clock, 0);
  startTabletRoutine(runtime, {
    name: 'releasing blobs',
    everyMs: HOLD_EVERY_MS / 2,
    async round() {
      // A closed bucket keeps pinging, so that the final block on its tablet stops it.
      if (log.machine.closed) return log.confirm();
      if (uploads.size + retired.size + heldMs.size + multiparts.size === 0) return;
      const commands = sweep.passed() ? abandoned() : [];
      if (sweep.passed()) sweep = new Deadline(clock, Math.min(60_000, settings.multipartExpiry));
      for (const holding of [...uploads.keys(), ...retired.keys()].filter(lapsed)) commands.push(['release', holding]);
      for (const holding of [...heldMs.keys()].filter(lapsed)) heldMs.delete(holding);
      await Promise.all(commands.map((command) => log.submit(command)));
    },
  });
  return (holding) => heldMs.set(holding, clock.monotonicMs());
}

/**
 * Starts a bucket's tablet: an index of its objects in memory, rebuilt from the tablet's log. Each change is a logged
 * command whose condition is checked as it is applied, so writes to a key have one order. A listing or lookup is
 * answered only after the tablet has confirmed that no newer generation has started.
 *
 * `TabletHost` calls this, and passes requests to `api`. A background routine releases the uploads and replaced objects
 * that no transfer holds. `close` begins the deletion of an empty bucket: it then answers GONE until a purge stops it.
 */
export async function startBucket(
  context: TabletContext,
  settings: Settings,
): Promise<{ api: BucketApi; log: BucketLog; isClosed: () => boolean }> {
  const log: BucketLog = await TabletLog.start(context, () => new BucketMachine());
  const { machine } = log;
  const { clock } = context.runtime;
  const hold = startReleasing(context, log, settings);
  const gone = (): Fault => new Fault('GONE', 'it has been deleted');

  const submit = async (command: BucketCommand, call: CallContext, data?: Buffer): Promise<Outcome> => {
    const outcome = await (GROWING.includes(command[0])
      ? log.submitGrowing(command, call, data)
      : log.submit(command, call));
    if (outcome === 'closed') throw gone();
    return outcome;
  };
  const write = async (
    info: NewInfo,
    command: (info: ObjectInfo) => BucketCommand,
    call: CallContext,
    data?: Buffer,
  ): Promise<Written> => {
    const modifiedMs = clock.wallMs();
    return { outcome: await submit(command({ modifiedMs, ...info }), call, data), modifiedMs };
  };
  const confirm = async (): Promise<void> => {
    await log.confirm();
    if (machine.closed) throw gone();
  };
  /** Looks everywhere for a blob that a plain read did not give. Undefined if the key no longer refers to it. */
  const recover = async (key: string, id: BlobId): Promise<Buffer | undefined> => {
    const object = machine.objects.get(key);
    if (!object?.blobs.includes(id)) return undefined;
    const holding = machine.holdingOf(key, object);
    const data = (await log.losses.recover(new Map([[id, holding]]))).found.get(id);
    if (data || !holding.isHeld()) return data;
    throw new Fault('CORRUPT', `no sound copy of ${describeKey(key)} is left; overwrite or delete it`);
  };
  const lostIn = ({ blobs }: StoredObject): { lost: Chunk } | null => {
    const index = log.losses.indexOfLost(blobs);
    const id = blobs[index];
    return id ? { lost: { id, offset: sum(blobs.slice(0, index).map(blobSize)) } } : null;
  };

  const api: BucketApi = {
    put: ({ key, info, upload, data, condition }, call) =>
      write(info, (timed) => ['put', key, timed, upload, condition], call, data[0]),
    putChunk: ({ upload, index, data }, call) =>
      submit(['chunk', upload, index], call, data[0]).finally(() => hold(upload)),
    abort: ({ upload }, call) => submit(['release', upload], call),
    remove: ({ key, condition }, call) => submit(['delete', key, condition], call),
    async find({ key, read }) {
      for (;;) {
        const object = machine.objects.get(key) ?? null;
        const first = read ? object?.blobs[0] : undefined;
        if (!first || object?.blobs.length !== 1) {
          if (first) hold(first);
          await confirm();
          return {
            object: object && { ...object, blobs: object.blobs.slice(0, read ? PAGE_BLOBS : 0) },
            data: [],
            ...(first && object && lostIn(object)),
          };
        }
        const data = (await log.read(first)) ?? (await recover(key, first));
        if (data) return { object, data: [data] };
      }
    },
    locate({ key, first, offset: wanted }) {
      const blobs = machine.retired.get(first) ?? machine.objects.get(key)?.blobs;
      if (blobs?.[0] !== first)
        return Promise.reject(new Fault('STOPPED', 'the object was replaced during a pause in its download'));
      let end = 0;
      const index = blobs.findIndex((id) => (end += blobSize(id)) > wanted);
      return Promise.resolve({
        offset: end - blobSize(blobs[index] ?? first),
        blobs: blobs.slice(index, index + PAGE_BLOBS),
      });
    },
    async readChunk({ id, key = '' }) {
      const data = (await log.read(id)) ?? (await recover(key, id));
      if (!data) throw new Fault('CORRUPT', 'a part of the object is lost, or it was replaced during its download');
      return { data: [data] };
    },
    hold: ({ holding }) => Promise.resolve(holding).then(hold),
    list: (request) => confirm().then(() => listObjects(machine, request)),
    begin: ({ key, id, headers }, call) =>
      submit(['begin', { id, key, headers, createdMs: clock.wallMs(), revision: 0 }], call),
    putPart: ({ key, info, upload, data, id, number }, call) =>
      write(info, (timed) => ['part', key, timed, upload, id, number], call, data[0]),
    async parts({ key, id, after, limit }) {
      await confirm();
      const multipart = machine.multipartOf(key, id);
      if (!multipart) return null;
      const parts = [...multipart.parts]
        .filter(([number]) => number > after)
        .sort(([left], [right]) => left - right)
        .slice(0, limit)
        .map(([number, { sizeBytes, etag, modifiedMs, headers }]) => ({
          number,
          sizeBytes,
          etag,
          modifiedMs,
          headers,
        }));
      return { ...multipart, parts };
    },
    complete: ({ key, id, revision, numbers, info, condition }, call) =>
      write(info, (timed) => ['complete', key, id, revision, numbers, timed, condition], call),
    cancel: ({ key, id }, call) => submit(['cancel', key, id], call),
    multiparts: (request) => confirm().then(() => listMultiparts(machine, request)),
    close: (_, call) => log.submit(['close'], call),
    summary: () => confirm().then(() => ({ objects: machine.objects.size, bytes: machine.sizeBytes })),
  };
  return { api, log, isClosed: () => machine.closed };
}
