import type { Headers } from '../../../buckets/objects.js';
import { authorize, type Rights } from '../auth/access.js';
import { checkPolicy, type Fields, type SizeRange } from '../auth/form-policy.js';
import { uriEncode } from '../auth/signature.js';
import { checkPutSize, md5Check } from '../body.js';
import type { Call } from '../call.js';
import { checksummerFor, isChecksum } from '../checksums.js';
import { requireDone, S3Error } from '../errors.js';
import { checkHeaders } from '../supported.js';
import { asHeaderValue, checkKey, fromStored, type RequestHeaders, toStored } from '../target.js';
import { parseXml, sendXml } from '../xml.js';
import { quoted } from './conditions.js';
import { readForm } from './form-parser.js';
import { labelsIn } from './labels.js';
import { storedHeaders } from './objects.js';
import { tagsIn } from './tags.js';
import { resultHeaders } from './versions.js';

const HEADER_FIELD = /^(content-|cache-control$|expires$|x-amz-)/;

function headersOf(fields: Fields): RequestHeaders {
  const headers: RequestHeaders = { 'x-amz-acl': fields.get('acl') };
  for (const [name, value] of fields) {
    if (!HEADER_FIELD.test(name)) continue;
    if (!/^[\w!#$%&'*+.^`|~-]+$/.test(name))
      throw new S3Error('InvalidArgument', `The field "${name}" cannot be a header.`);
    headers[name] = asHeaderValue(name, value);
  }
  return headers;
}

async function* checked(
  file: AsyncIterable<Buffer>,
  [leastBytes, mostBytes]: SizeRange,
  checksum: Headers[number] | undefined,
): AsyncGenerator<Buffer> {
  const checksummer = checksum && (await checksummerFor(checksum[0]));
  let sizeBytes = 0;
  for await (const piece of file) {
    checkPutSize((sizeBytes += piece.length));
    if (sizeBytes > mostBytes)
      throw new S3Error('EntityTooLarge', 'The file is larger than its policy allows.', { MaxSizeAllowed: mostBytes });
    checksummer?.update(piece);
    yield piece;
  }
  if (sizeBytes < leastBytes)
    throw new S3Error('EntityTooSmall', 'The file is smaller than its policy allows.', { MinSizeAllowed: leastBytes });
  if (checksum && checksummer?.digest().toString('base64') !== checksum[1])
    throw new S3Error('BadDigest', `The file does not match its ${checksum[0]}.`);
}

/** As S3 does, it ignores a target that is no URL. */
function redirectOf(fields: Fields, parameters: Record<string, string>): string | null {
  const target = fields.get('success_action_redirect') ?? fields.get('redirect') ?? '';
  if (!/^https?:/i.test(target) || !URL.canParse(target)) return null;
  const url = new URL(target);
  for (const [name, value] of Object.entries(parameters)) url.searchParams.append(name, value);
  return url.href;
}

/** A browser's upload. Its signature is among its fields, so `rightsOf` comes only after those. */
export async function postObject(call: Omit<Call, 'rights'>, rightsOf: (fields: Fields) => Rights): Promise<void> {
  const { bucket, response, runtime } = call;
  checkHeaders(call.headers, false);
  const done = new AbortController();
  try {
    const { fields, filename, file } = await readForm(
      call.headers['content-type'] ?? '',
      call.body.pieces(),
      done.signal,
    );
    authorize(rightsOf(fields), bucket, true);
    const typed = fields.get('key')?.replaceAll('${filename}', () => filename);
    if (!typed) throw new S3Error('InvalidArgument', 'The form must have a field "key", before its file.');
    const sizes = checkPolicy(fields.set('key', typed), bucket, runtime.clock.wallMs());
    const [key, headers, tagging] = [checkKey(toStored(typed)), headersOf(fields), fields.get('tagging')];
    checkHeaders(headers, true);
    const labels = labelsIn({ ...call, headers }, tagging ? tagsIn(parseXml(tagging, 'Tagging'), 'object') : undefined);
    const checksums = Object.keys(headers).flatMap((name): Headers =>
      isChecksum(name) ? [[name, headers[name] ?? '']] : [],
    );
    if (checksums.length > 1) throw new S3Error('InvalidRequest', 'A request may have only one checksum.');
    const [stored, checkMd5] = [[...storedHeaders(headers), ...checksums], md5Check(headers)];
    const source = {
      pieces: checked(file, sizes, checksums[0]),
      chunksInFlight: call.lease.transfer(Number(call.headers['content-length'] ?? Infinity)),
      finish: (md5: Buffer) => (checkMd5(md5), stored),
    };
    const result = await (await call.store.bucket(bucket)).put(key, source, null, labels);
    requireDone(result.outcome);

    const [etag, status] = [quoted(result.etag), Number(fields.get('success_action_status'))];
    const [redirect, location] = [
      redirectOf(fields, { bucket, key: typed, etag }),
      call.bucketUrl + uriEncode(fromStored(key)),
    ];
    for (const [name, value] of Object.entries({ etag, location: redirect ?? location, ...resultHeaders(result) }))
      response.setHeader(name, value);
    if (redirect === null && status === 201)
      sendXml(response, 201, 'PostResponse', { Location: location, Bucket: bucket, Key: typed, ETag: etag });
    else response.writeHead(redirect !== null ? 303 : status === 200 ? 200 : 204).end();
  } finally {
    done.abort();
  }
}
