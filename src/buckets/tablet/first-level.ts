// The commands and the checkpoint of format level 1. They must do exactly what they do in the first release.
import type { BlobId } from '../../disk/blob-id.js';
import { batches } from '../../runtime/tasks.js';
import {
  currentName,
  decode,
  decodeVersion,
  encode,
  encodeVersion,
  garbageName,
  keyIn,
  KIND,
  listIn,
  listStart,
  multipartName,
  partBlobsStart,
  partName,
} from '../entries.js';
import type { Pair } from '../index/page.js';
import type { IndexState, Tree } from '../index/state.js';
import {
  checkCondition,
  type Condition,
  type Garbage,
  type Headers,
  MAX_MULTIPARTS,
  type Multipart,
  type MultipartInfo,
  type ObjectInfo,
  type Outcome,
  type Upload,
  type Version,
} from '../objects.js';
import { packUsage, type Usage } from '../usage.js';
import { Effects } from './effects.js';
import { withPart } from './multiparts.js';

/** Keeps a row of a checkpoint far below the size of a blob. */
const ROW_BLOBS = 8192;

export type FirstLevelCommand =
  | ['put', key: string, info: ObjectInfo, upload: Upload | null, condition: Condition]
  | ['delete', key: string, condition: Condition]
  | ['begin', multipart: MultipartInfo]
  | ['part', key: string, info: ObjectInfo, upload: Upload | null, multipart: string, number: number]
  | ['complete', key: string, multipart: string, revision: number, numbers: number[], info: ObjectInfo, Condition]
  | ['cancel', key: string, multipart: string];

export type FirstLevelRow =
  | ['object', key: string, sizeBytes: number, etag: string, modifiedMs: number, Headers, BlobId[]]
  | ['retired', id: string, blobs: BlobId[]]
  /** The leading blob ids of an object too large for one row. The next row completes it. */
  | ['blobs', BlobId[]]
  | ['multipart', MultipartInfo]
  | ['part', multipart: string, number: number, ObjectInfo & { blobs: BlobId[] }]
  | ['closed'];

interface Owner {
  index: IndexState;
  usage: Usage;
  closed: boolean;
  write(writes: Iterable<Pair>, usage: number[]): void;
  takeUpload(id: string): BlobId[];
}

function* under(tree: Tree, start: string): Generator<Pair> {
  for (const pair of tree.entries(start)) {
    if (!pair[0].startsWith(start)) return;
    yield pair;
  }
}

const blobsUnder = (tree: Tree, start: string): BlobId[] =>
  [...under(tree, start)].flatMap(([, value]) => decode<BlobId[]>(value));

const blobsOf = (tree: Tree, key: string, { blobs, list }: Pick<Version, 'blobs' | 'list'>): BlobId[] =>
  list === undefined ? blobs : blobsUnder(tree, listStart(KIND.blobs, key, list));

function* rowsWith(blobs: BlobId[], row: (last: BlobId[]) => FirstLevelRow): Generator<FirstLevelRow> {
  const pages = blobs.length > ROW_BLOBS ? [...batches(blobs, ROW_BLOBS)] : [blobs];
  for (const page of pages) yield page === pages.at(-1) ? row(page) : ['blobs', page];
}

function* rowsOf(tree: Tree, closed: boolean): Generator<FirstLevelRow> {
  for (const [name, value] of under(tree, KIND.version)) {
    const [key, { sizeBytes, etag, modifiedMs, headers, ...content }] = [keyIn(name), decodeVersion(value)];
    yield* rowsWith(blobsOf(tree, key, content), (last) => ['object', key, sizeBytes, etag, modifiedMs, headers, last]);
  }
  for (const [name, value] of under(tree, KIND.garbage)) {
    const garbage = decode<Garbage>(value);
    yield* rowsWith(blobsOf(tree, garbage.key, garbage), (last) => ['retired', name.slice(1), last]);
  }
  for (const [, value] of under(tree, KIND.multipart)) {
    const { id, key, createdMs, headers, revision } = decode<Multipart>(value);
    yield ['multipart', { id, key, createdMs, headers, revision }];
    for (const [name, part] of under(tree, listStart(KIND.part, key, id))) {
      const { number } = listIn(name);
      yield [
        'part',
        id,
        number,
        { ...decode<ObjectInfo>(part), blobs: blobsUnder(tree, partBlobsStart(key, id, number)) },
      ];
    }
  }
  if (closed) yield ['closed'];
}

/**
 * At format level 1 the whole index stays among the recent changes, and a command is decided as it is applied. The
 * entries are those of level 2, so the first run that is written is all the migration there is.
 */
export class FirstLevel {
  #effects = new Effects();
  #restoring: BlobId[][] = [];
  #lastMultipart: MultipartInfo | null = null;

  constructor(private readonly owner: Owner) {}

  apply(command: FirstLevelCommand | ['release', string], blob: BlobId | null, drop: (id: BlobId) => void): Outcome {
    const outcome = this.#decide(command, blob);
    this.#commit().forEach(drop);
    return outcome;
  }

  rows(): Iterable<FirstLevelRow> {
    return rowsOf(this.#tree.clone(), this.owner.closed);
  }

  restore(row: FirstLevelRow): void {
    const whole = (last: BlobId[]): BlobId[] =>
      this.#restoring.length > 0 ? [...this.#restoring.splice(0), last].flat() : last;
    const effects = this.#effects;
    if (row[0] === 'object') {
      const [, key, sizeBytes, etag, modifiedMs, headers, blobs] = row;
      this.#replace(key, [{ sizeBytes, etag, modifiedMs, headers }, whole(blobs)], null);
    } else if (row[0] === 'retired') effects.discard({ key: '', ...effects.contentOf('', whole(row[2])) });
    else if (row[0] === 'blobs') this.#restoring.push(row[1]);
    else if (row[0] === 'multipart') this.#begin((this.#lastMultipart = row[1]));
    else if (row[0] === 'part') {
      const [, id, number, { blobs, ...info }] = row;
      if (this.#lastMultipart?.id === id) this.#addPart(this.#lastMultipart.key, id, number, info, blobs, 0);
    } else this.owner.closed = true;
    this.#commit();
  }

  skipRows(): void {
    this.#restoring = [];
  }

  get #tree(): Tree {
    return this.owner.index.recent.tree;
  }

  #commit(): BlobId[] {
    const { writes, usage, drops } = this.#effects;
    this.#effects = new Effects();
    this.owner.write(writes, packUsage(usage));
    return drops;
  }

  #decide(command: FirstLevelCommand | ['release', string], blob: BlobId | null): Outcome {
    switch (command[0]) {
      case 'put':
      case 'part': {
        const [kind, key, info, upload, conditionOrMultipart, number] = command;
        const blobs = [...(upload ? this.owner.takeUpload(upload.id) : []), ...(blob ? [blob] : [])];
        const outcome =
          blobs.length !== (upload?.chunks ?? 0) + (blob ? 1 : 0)
            ? 'expired'
            : kind === 'put'
              ? this.#replace(key, [info, blobs], conditionOrMultipart)
              : this.#addPart(key, conditionOrMultipart, number, info, blobs, 1);
        if (outcome !== 'done') this.#effects.drops.push(...blobs);
        return outcome;
      }
      case 'delete':
        return this.#replace(command[1], null, command[2]);
      case 'release': {
        const value = this.#get(garbageName(command[1]));
        const { key = '', blobs = [], list } = value === undefined ? {} : decode<Garbage>(value);
        this.#effects.remove(garbageName(command[1]));
        this.#effects.drops.push(...blobs);
        if (list !== undefined) this.#dropUnder(listStart(KIND.blobs, key, list));
        return 'done';
      }
      case 'begin':
        if (this.owner.usage.multiparts >= MAX_MULTIPARTS) return 'too-many';
        this.#begin(command[1]);
        return 'done';
      case 'complete': {
        const [, key, id, revision, numbers, info, condition] = command;
        const multipart = this.#multipart(key, id);
        if (multipart?.revision !== revision) return multipart ? 'changed' : 'no-such-upload';
        const blobs = numbers.flatMap((number) => blobsUnder(this.#tree, partBlobsStart(key, id, number)));
        const outcome = this.#replace(key, [info, blobs], condition);
        return outcome === 'done' ? this.#cancel(key, id, new Set(blobs)) : outcome;
      }
      case 'cancel':
        return this.#cancel(command[1], command[2]);
    }
  }

  #get(name: string): string | undefined {
    return this.#effects.see(name, this.#tree.get(name));
  }

  #multipart(key: string, id: string): Multipart | undefined {
    const value = this.#get(multipartName(key, id));
    return value === undefined ? undefined : decode<Multipart>(value);
  }

  #begin(info: MultipartInfo): void {
    const name = multipartName(info.key, info.id);
    this.#get(name);
    this.#effects.set(name, encode({ ...info, count: 0, sizeBytes: 0, lastPartMs: 0 } satisfies Multipart));
  }

  #replace(key: string, object: [ObjectInfo, BlobId[]] | null, condition: Condition): Outcome {
    const [effects, name] = [this.#effects, currentName(key)];
    const value = this.#get(name);
    const before = value === undefined ? undefined : decodeVersion(value);
    const refusal = checkCondition(condition, before);
    if (refusal) return refusal;
    if (before) effects.discard({ key, blobs: before.blobs, list: before.list });
    if (!object) effects.remove(name);
    else {
      const [{ sizeBytes, etag, modifiedMs, headers }, blobs] = object;
      effects.set(name, encodeVersion({ sizeBytes, etag, modifiedMs, headers, ...effects.contentOf(key, blobs) }));
    }
    return 'done';
  }

  #addPart(key: string, id: string, number: number, info: ObjectInfo, blobs: BlobId[], revisions: number): Outcome {
    const multipart = this.#multipart(key, id);
    if (!multipart) return 'no-such-upload';
    this.#dropUnder(partBlobsStart(key, id, number));
    const before = this.#get(partName(key, id, number));
    withPart(this.#effects, { ...multipart, revision: multipart.revision + revisions }, number, before, info, blobs);
    return 'done';
  }

  #cancel(key: string, id: string, spared?: Set<BlobId>): Outcome {
    if (!this.#multipart(key, id)) return 'no-such-upload';
    this.#effects.remove(multipartName(key, id));
    this.#dropUnder(listStart(KIND.part, key, id));
    this.#dropUnder(listStart(KIND.blobs, key, id), spared);
    return 'done';
  }

  #dropUnder(start: string, spared?: Set<BlobId>): void {
    for (const [name, value] of under(this.#tree, start)) {
      this.#get(name);
      this.#effects.remove(name);
      if (name.startsWith(KIND.blobs))
        this.#effects.drops.push(...decode<BlobId[]>(value).filter((id) => !spared?.has(id)));
    }
  }
}
