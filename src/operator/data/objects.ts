import type { IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { XMLParser } from 'fast-xml-parser';
import { type AccessKey, loadKeysFile } from '../../config/keys-file.js';
import type { ClusterSpec } from '../../config/schema.js';
import { ALGORITHM, Signer, stampOf, UNSIGNED_PAYLOAD, uriEncode } from '../../frontends/s3/auth/signature.js';
import { messageOf, PilebridgeError } from '../../runtime/errors.js';
import { type HttpRequest, sendToNode } from '../nodes/http.js';
import { servingNode } from '../nodes/reports.js';

export interface ObjectEntry {
  key: string;
  sizeBytes: number;
  modified: string;
}

interface Reply {
  Error?: { Code: string; Message: string };
  ListAllMyBucketsResult?: { Buckets: { Bucket?: { Name: string }[] } };
  ListBucketResult?: {
    Contents?: { Key: string; Size: string; LastModified: string }[];
    NextContinuationToken?: string;
  };
}

const parser = new XMLParser({ parseTagValue: false, isArray: (name) => name === 'Contents' || name === 'Bucket' });
const readXml = async (response: IncomingMessage): Promise<Reply> => parser.parse(await text(response)) as Reply;

type KeyPair = Pick<AccessKey, 'accessKey' | 'secretKey'>;

/** From the environment, or else the first in the keys file that may do anything. */
async function keyFor({ security }: ClusterSpec): Promise<KeyPair | null> {
  if (security.keys === undefined) return null;
  const { PILEBRIDGE_ACCESS_KEY: accessKey, PILEBRIDGE_SECRET_KEY: secretKey } = process.env;
  if (accessKey && secretKey) return { accessKey, secretKey };
  const keys = await loadKeysFile(security.keys);
  const key = keys.find((known) => (accessKey ? known.accessKey === accessKey : !known.readOnly && !known.buckets));
  if (key) return key;
  throw new PilebridgeError(
    'USAGE',
    `${security.keys} has no key ${accessKey ?? 'that may do anything'}.`,
    'Set PILEBRIDGE_ACCESS_KEY and PILEBRIDGE_SECRET_KEY.',
  );
}

function signed(
  { accessKey, secretKey }: KeyPair,
  host: string,
  method: string,
  path: string,
  query = '',
): Record<string, string> {
  const stamp = stampOf(Date.now());
  const scope = `${stamp.slice(0, 8)}/us-east-1/s3/aws4_request`;
  const headers = { host, 'x-amz-content-sha256': UNSIGNED_PAYLOAD, 'x-amz-date': stamp };
  const request = {
    method,
    path,
    query: new URLSearchParams(query),
    headers: Object.entries(headers),
    payloadHash: UNSIGNED_PAYLOAD,
  };
  const signature = new Signer(secretKey, stamp, scope).request(request);
  return {
    ...headers,
    authorization: `${ALGORITHM} Credential=${accessKey}/${scope}, SignedHeaders=${Object.keys(headers).join(';')}, Signature=${signature}`,
  };
}

/** A small S3 client for the object commands. */
export class Objects {
  private constructor(
    private readonly spec: ClusterSpec,
    private readonly address: string,
    private readonly key: KeyPair | null,
  ) {}

  static async connect(spec: ClusterSpec): Promise<Objects> {
    const key = await keyFor(spec);
    return new Objects(spec, (await servingNode(spec)).s3, key);
  }

  /** Returns a successful response, or null if the key does not exist. */
  async request(
    method: string,
    bucket: string,
    key: string,
    extra: Pick<HttpRequest, 'headers' | 'body'> & { query?: string } = {},
  ): Promise<IncomingMessage | null> {
    const resource = `/${uriEncode(bucket)}${key && '/'}${uriEncode(key)}`;
    const path = resource + (extra.query ?? '');
    const headers = {
      ...extra.headers,
      ...(this.key && signed(this.key, this.address, method, resource, extra.query)),
    };
    // A write that got no clear answer may still have landed.
    const unanswered = method === 'GET' ? 'UNREACHABLE' : 'TIMEOUT';
    const response = await sendToNode(this.spec, this.address, {
      ...extra,
      method,
      path,
      headers,
      timeoutMs: 3 * this.spec.settings.requestTimeout,
    }).catch((error: unknown) => {
      throw new PilebridgeError(
        unanswered,
        `The request to ${this.address} failed: ${messageOf(error)}.`,
        'Run "pilebridge status", then try again.',
      );
    });
    const status = response.statusCode ?? 0;
    if (status < 300) return response;
    const { Code = `HTTP ${status}`, Message = '' } = (await readXml(response)).Error ?? {};
    if (Code === 'NoSuchKey') return null;
    const code = status === 503 ? unanswered : status === 400 ? 'USAGE' : status === 403 ? 'REFUSED' : 'FAULT';
    throw new PilebridgeError(
      code,
      `${Code}: ${Message}`,
      status === 404 ? '"pilebridge ls" lists the buckets.' : 'Mend that, and run the command again.',
    );
  }

  async buckets(): Promise<string[]> {
    const response = await this.request('GET', '', '');
    return (
      (response && (await readXml(response)).ListAllMyBucketsResult?.Buckets.Bucket?.map(({ Name }) => Name)) ?? []
    );
  }

  async *list(bucket: string, prefix: string): AsyncGenerator<ObjectEntry> {
    for (let token: string | undefined = ''; token !== undefined;) {
      const query: string = `?list-type=2&encoding-type=url&prefix=${encodeURIComponent(prefix)}&continuation-token=${token}`;
      const response = await this.request('GET', bucket, '', { query });
      const page = response ? (await readXml(response)).ListBucketResult : undefined;
      for (const { Key, Size, LastModified } of page?.Contents ?? [])
        yield { key: decodeURIComponent(Key), sizeBytes: Number(Size), modified: LastModified };
      token = page?.NextContinuationToken;
    }
  }

  async remove(bucket: string, key: string): Promise<void> {
    (await this.request('DELETE', bucket, key))?.resume();
  }
}

/** Splits `BUCKET[/KEY]`. */
export function parseLocation(location: string): { bucket: string; key: string } {
  const [bucket = '', ...rest] = location.replace(/^s3:\/\//, '').split('/');
  if (bucket === '')
    throw new PilebridgeError('USAGE', `"${location}" names no bucket.`, 'Write BUCKET or BUCKET/KEY.');
  return { bucket, key: rest.join('/') };
}

export const asFolder = (key: string): string => (key === '' || key.endsWith('/') ? key : `${key}/`);
