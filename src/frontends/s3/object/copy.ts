import type { Source, Stored } from '../../../buckets/client/bucket.js';
import type { Headers, ObjectInfo, Version } from '../../../buckets/objects.js';
import { isFault } from '../../../runtime/fault.js';
import { authorize } from '../auth/access.js';
import { checkPutSize } from '../body.js';
import type { Call } from '../call.js';
import { asElements, checksumIn, checksummerFor, checksumTypeOf, headerOf } from '../checksums.js';
import { isUnmodified, quoted, type Range, writeCondition } from './conditions.js';
import { noSuchBucket, notImplemented, refusalOf, requireDone, S3Error } from '../errors.js';
import { labelsIn } from './labels.js';
import { ALGORITHM_HEADER, partsOf, usualChecksumOf } from './multipart.js';
import { partNumberOf, shownHeaders, storedHeaders } from './objects.js';
import { parseTarget, type Target } from '../target.js';
import { DECLARATION, sendXml, XML_TYPE } from '../xml.js';
import { findObject, resultHeaders } from './versions.js';

const SOURCE = 'x-amz-copy-source';
/** A copy that takes longer begins its reply, and sends a blank this often, so that the client waits on. */
const KEEP_ALIVE_MS = 15_000;

function originOf({ headers, rights }: Call): Target {
  const origin = parseTarget((headers[SOURCE] ?? '').replace(/^(\/|%2F)?([^/]*?)(\/|%2F)/i, '/$2/'));
  if (!origin.bucket || !origin.key) throw new S3Error('InvalidArgument', `${SOURCE} must be BUCKET/KEY.`);
  if (origin.query.size > Number(origin.query.has('versionId')))
    throw notImplemented(`Any parameter but versionId in ${SOURCE}`);
  authorize(rights, origin.bucket, false);
  return origin;
}

function rangeOf(header: string | undefined, sizeBytes: number): Range {
  if (header === undefined) return [0, sizeBytes];
  const [first = NaN, last = NaN] = /^bytes=(\d+)-(\d+)$/.exec(header)?.slice(1).map(Number) ?? [];
  if (first <= last && last < sizeBytes) return [first, last + 1];
  throw new S3Error(
    'InvalidArgument',
    `${SOURCE}-range must be bytes=FIRST-LAST, within the ${sizeBytes} bytes of the source.`,
  );
}

interface Copy {
  root: string;
  range?: string | undefined;
  /** The header of the checksum to compute. */
  checksum: (info: ObjectInfo) => string | undefined;
  headers: (info: ObjectInfo) => Headers;
  store: (source: Source, info: Version) => Promise<Stored>;
}

/** The bytes pass through this node, so the copy shares no blob with its source. */
async function copy(call: Call, origin: Target, how: Copy): Promise<void> {
  const { response, runtime } = call;
  const download = await findObject(call, true, origin).catch((error: unknown) => {
    if (isFault(error, 'GONE')) throw noSuchBucket().with({ BucketName: origin.bucket });
    const isMarker = error instanceof S3Error && error.code === 'MethodNotAllowed';
    throw isMarker ? new S3Error('InvalidRequest', 'A delete marker cannot be copied.') : error;
  });
  const { info, versionId } = download;
  if (versionId !== undefined) response.setHeader(`${SOURCE}-version-id`, versionId);
  if (isUnmodified(call.headers, info, `${SOURCE}-`)) {
    const name = call.headers[`${SOURCE}-if-none-match`] === undefined ? 'If-Modified-Since' : 'If-None-Match';
    throw refusalOf('unmet').with({ Condition: `${SOURCE}-${name}` });
  }
  const [start, end] = rangeOf(how.range, info.sizeBytes);
  checkPutSize(end - start);
  const [name, headers] = [how.checksum(info), how.headers(info)];
  const checksummer = name === undefined ? null : await checksummerFor(name);
  const read = download.read(start, end, call.lease.transfer(info.sizeBytes));
  async function* pieces(): AsyncGenerator<Buffer> {
    for await (const piece of read) {
      if (response.destroyed) throw new S3Error('IncompleteBody', 'The client has gone.');
      checksummer?.update(piece);
      yield piece;
    }
    if (name !== undefined && checksummer) headers.push([name, checksummer.digest().toString('base64')]);
  }
  const keepAlive = (): void => {
    if (!response.headersSent) response.writeHead(200, XML_TYPE).write(DECLARATION);
    response.write(' ');
    cancel = runtime.clock.after(KEEP_ALIVE_MS, keepAlive);
  };
  const source = { pieces: pieces(), chunksInFlight: call.lease.transfer(end - start), finish: () => headers };
  let cancel = runtime.clock.after(KEEP_ALIVE_MS, keepAlive);
  try {
    const stored = await how.store(source, info);
    requireDone(stored.outcome);
    const content = {
      ETag: quoted(stored.etag),
      LastModified: new Date(stored.modifiedMs).toISOString(),
      ...asElements(headers),
      ...(how.root === 'CopyObjectResult' && { ChecksumType: checksumTypeOf(headers) }),
    };
    sendXml(response, 200, how.root, content, resultHeaders(stored));
  } finally {
    cancel();
  }
}

export async function copyObject(call: Call): Promise<void> {
  const { headers, key } = call;
  const origin = originOf(call);
  const [directive, tagging] = ['x-amz-metadata-directive', 'x-amz-tagging-directive'].map((name) => {
    if (['COPY', 'REPLACE'].includes(headers[name] ?? 'COPY')) return headers[name] ?? 'COPY';
    throw new S3Error('InvalidArgument', `${name} must be COPY or REPLACE.`);
  });
  const algorithm = headers[ALGORITHM_HEADER];
  if (headers[`${SOURCE}-range`] !== undefined)
    throw new S3Error('InvalidArgument', 'Only a part can be copied from a range.');
  const isSame = origin.bucket === call.bucket && origin.key === key && origin.query.size === 0;
  if (isSame && directive === 'COPY' && tagging === 'COPY' && !algorithm)
    throw new S3Error('InvalidRequest', 'An object can be copied onto itself only to replace its metadata.');
  const [condition, bucket] = [writeCondition(headers), await call.store.bucket(call.bucket)];
  await copy(call, origin, {
    root: 'CopyObjectResult',
    checksum: (info) => (algorithm ? headerOf(algorithm) : checksumIn(info.headers)?.[0]),
    headers: (info) => (directive === 'COPY' ? shownHeaders(info.headers) : storedHeaders(headers)),
    store: (source, { tags = [] }) =>
      bucket.put(key, source, condition, labelsIn(call, tagging === 'COPY' ? tags : undefined)),
  });
}

export async function copyPart(call: Call): Promise<void> {
  const [origin, number] = [originOf(call), partNumberOf(call)];
  const { bucket, name, multipart } = await partsOf(call, 0, 0);
  await copy(call, origin, {
    root: 'CopyPartResult',
    range: call.headers[`${SOURCE}-range`],
    checksum: () => usualChecksumOf(multipart),
    headers: () => [],
    store: (source) => bucket.putPart(name, number, source),
  });
}
