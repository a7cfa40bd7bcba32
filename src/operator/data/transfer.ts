import { createHash, randomUUID } from 'node:crypto';
import { createReadStream, createWriteStream } from 'node:fs';
import { lstat, mkdir, readdir, rename, rm, stat } from 'node:fs/promises';
import type { IncomingMessage } from 'node:http';
import { basename, dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { MAX_PUT_BYTES } from '../../frontends/s3/body.js';
import { hasCode, messageOf, PilebridgeError } from '../../runtime/errors.js';
import { mapLimited, sum } from '../../runtime/tasks.js';
import { formatBytes } from '../../runtime/units.js';
import { asFolder, type Objects, parseLocation } from './objects.js';

const TRANSFERS_AT_ONCE = 16;

export interface Transferred {
  objects: number;
  bytes: number;
  /** What was left out, and why. */
  skipped: string[];
}

const totals = (sizes: number[], skipped: string[]): Transferred => ({
  objects: sizes.length,
  bytes: sum(sizes),
  skipped,
});

/** The regular files under `path`, with their keys. Links are followed, except into a folder above them. */
export async function* walk(
  path: string,
  key: string,
  skipped: string[],
  above: string[] = [],
): AsyncGenerator<{ path: string; key: string }> {
  const info = await stat(path).catch(() => null);
  const identity = `${info?.dev ?? 0}:${info?.ino ?? 0}`;
  if (info?.isFile()) yield { path, key };
  else if (!info?.isDirectory())
    skipped.push(`${path}: ${info ? 'not a regular file' : 'a broken link, or a name that is not UTF-8'}`);
  else if (above.includes(identity)) skipped.push(`${path}: a link to a folder above it`);
  else
    for (const name of (await readdir(path)).sort())
      yield* walk(join(path, name), asFolder(key) + name, skipped, [...above, identity]);
}

export async function putFiles(
  objects: Objects,
  source: string,
  location: string,
  pool?: string,
): Promise<Transferred> {
  const { bucket, key } = parseLocation(location);
  const info = await stat(source).catch((error: unknown) => {
    throw new PilebridgeError('USAGE', `Cannot read ${source}: ${messageOf(error)}`, 'Name a file or a folder.');
  });
  (await objects.request('PUT', bucket, '', { headers: pool ? { 'x-pilebridge-pool': pool } : {} }))?.resume();
  const skipped: string[] = [];
  const files = walk(source, !info.isDirectory() && key === asFolder(key) ? key + basename(source) : key, skipped);
  const sizes = await mapLimited(files, TRANSFERS_AT_ONCE, async (file) => {
    if ((await stat(file.path)).size > MAX_PUT_BYTES)
      throw new PilebridgeError(
        'USAGE',
        `${file.path} has more than ${formatBytes(MAX_PUT_BYTES)}.`,
        'Store it with an S3 client that uploads in parts.',
      );
    const body = createReadStream(file.path);
    await new Promise<void>((resolve, reject) => body.once('ready', resolve).once('error', reject));
    (await objects.request('PUT', bucket, file.key, { body }).finally(() => body.destroy()))?.resume();
    return body.bytesRead;
  });
  return totals(sizes, skipped);
}

/** The file appears only whole, and only if it matches its ETag. That of a multipart object says nothing of the whole. */
async function save(response: IncomingMessage, path: string): Promise<number> {
  const partial = join(dirname(path), `.pilebridge-${randomUUID()}`);
  const hash = createHash('md5');
  try {
    const file = createWriteStream(partial, { flags: 'wx' });
    await pipeline(
      response.on('data', (piece: Buffer) => hash.update(piece)),
      file,
    );
    const { etag = '' } = response.headers;
    if (!etag.includes('-') && etag !== `"${hash.digest('hex')}"`) throw new Error('the bytes do not match their ETag');
    await rename(partial, path);
    return file.bytesWritten;
  } catch (error) {
    await rm(partial, { force: true });
    throw new PilebridgeError(
      'FAULT',
      `Cannot write ${path}: ${messageOf(error)}`,
      'Mend that, and run the command again.',
    );
  }
}

/** Makes the folders for a key under `root`. Null if the key would lead elsewhere, by `..` or through a link. */
async function placeFor(root: string, relative: string): Promise<string | null> {
  const names = relative.split('/');
  if (names.some((name) => ['', '.', '..'].includes(name) || name.includes('\0') || Buffer.byteLength(name) > 255))
    return null;
  let folder = root;
  for (const name of names.slice(0, -1)) {
    folder = join(folder, name);
    await mkdir(folder).catch((error: unknown) => {
      if (!hasCode(error, 'EEXIST')) throw error;
    });
    if (!(await lstat(folder)).isDirectory()) return null;
  }
  return join(root, ...names);
}

export async function getFiles(objects: Objects, location: string, target: string): Promise<Transferred> {
  const { bucket, key } = parseLocation(location);
  const single = key === asFolder(key) ? null : await objects.request('GET', bucket, key);
  if (single) {
    const intoFolder = target.endsWith('/') || (await stat(target).catch(() => null))?.isDirectory();
    await mkdir(intoFolder ? target : dirname(target), { recursive: true });
    const path = intoFolder ? await placeFor(target, key.slice(key.lastIndexOf('/') + 1)) : target;
    if (path === null)
      throw new PilebridgeError(
        'USAGE',
        `The key ${key} does not end in a file name.`,
        'Give the path of a file to write.',
      );
    return totals([await save(single, path)], []);
  }
  const prefix = asFolder(key);
  const skipped: string[] = [];
  const results = await mapLimited(objects.list(bucket, prefix), TRANSFERS_AT_ONCE, async (entry) => {
    await mkdir(target, { recursive: true });
    if (entry.key.endsWith('/') && entry.sizeBytes === 0) return [];
    const path = await placeFor(target, entry.key.slice(prefix.length));
    const response = path === null ? null : await objects.request('GET', bucket, entry.key);
    if (path === null) skipped.push(`${entry.key}: not a path inside ${target}`);
    return path !== null && response ? [await save(response, path)] : [];
  });
  if (results.length === 0 && key !== '')
    throw new PilebridgeError('FAULT', `There is no object ${location}.`, `"pilebridge ls ${bucket}" lists the keys.`);
  await mkdir(target, { recursive: true });
  return totals(results.flat(), skipped);
}
