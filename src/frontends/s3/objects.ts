import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { formatBytes, GiB, KiB } from '../../runtime/units.js';
import type { ObjectInfo } from '../../tablets/bucket-machine.js';
import type { Bucket } from '../../tablets/object-store.js';
import { S3Error } from './errors.js';

const MAX_OBJECT_BYTES = 5 * GiB;
const MAX_HEADER_BYTES = 8 * KiB;
const STORED_HEADER = /^(content-(type|encoding|language|disposition)|cache-control|expires|x-amz-meta-.*)$/;

function checkSize(sizeBytes: number): void {
  if (sizeBytes > MAX_OBJECT_BYTES)
    throw new S3Error('EntityTooLarge', `An object has at most ${formatBytes(MAX_OBJECT_BYTES)}.`);
}

async function* bodyOf(request: IncomingMessage): AsyncGenerator<Buffer> {
  let sizeBytes = 0;
  // The connection must outlive a refusal, or the client would never see it.
  for await (const piece of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    checkSize((sizeBytes += piece.length));
    yield piece;
  }
}

export async function putObject(
  bucket: Bucket,
  key: string,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  checkSize(Number(request.headers['content-length'] ?? 0));
  const headers = Object.entries(request.headers)
    .filter(([name]) => STORED_HEADER.test(name))
    .map(([name, value]): [string, string] => [name, String(value)]);
  if (headers.flat().join('').length > MAX_HEADER_BYTES) {
    throw new S3Error('MetadataTooLarge', `An object's headers have at most ${formatBytes(MAX_HEADER_BYTES)}.`);
  }
  const etag = await bucket.put(key, bodyOf(request), headers, (md5) => {
    const claimed = request.headers['content-md5'];
    if (claimed !== undefined && claimed !== md5.toString('base64'))
      throw new S3Error('BadDigest', 'The body does not match its Content-MD5.');
  });
  response.writeHead(200, { etag: `"${etag}"`, 'content-length': 0 }).end();
}

function headersOf(info: ObjectInfo): OutgoingHttpHeaders {
  return {
    'content-type': 'binary/octet-stream',
    ...Object.fromEntries(info.headers),
    etag: `"${info.etag}"`,
    'last-modified': new Date(info.modifiedMs).toUTCString(),
    'accept-ranges': 'bytes',
    'content-length': info.sizeBytes,
  };
}

/** As HTTP asks, a range that is malformed or has several parts means the whole object. */
function rangeOf(header: string | undefined, sizeBytes: number): [start: number, end: number] | null {
  const [, first, last] = /^bytes=(\d*)-(\d*)$/.exec(header ?? '') ?? [];
  if ((!first && !last) || (first && last && Number(last) < Number(first))) return null;
  const start = first ? Number(first) : Math.max(0, sizeBytes - Number(last));
  if (start >= sizeBytes) throw new S3Error('InvalidRange', `The object has ${sizeBytes} bytes.`);
  return [start, first && last ? Math.min(sizeBytes, Number(last) + 1) : sizeBytes];
}

const noSuchKey = (): S3Error => new S3Error('NoSuchKey', 'The key does not exist.');

export async function headObject(bucket: Bucket, key: string, response: ServerResponse): Promise<void> {
  const info = await bucket.head(key);
  if (!info) throw noSuchKey();
  response.writeHead(200, headersOf(info)).end();
}

export async function getObject(
  bucket: Bucket,
  key: string,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const download = await bucket.get(key);
  if (!download) throw noSuchKey();
  const { info } = download;
  const range = request.headers['if-range'] ? null : rangeOf(request.headers.range, info.sizeBytes);
  const [start, end] = range ?? [0, info.sizeBytes];
  const part = range && {
    'content-length': end - start,
    'content-range': `bytes ${start}-${end - 1}/${info.sizeBytes}`,
  };
  response.writeHead(range ? 206 : 200, { ...headersOf(info), ...part });
  await pipeline(download.read(start, end), response);
}
