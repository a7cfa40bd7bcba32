import type { IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { XMLParser } from 'fast-xml-parser';
import type { ClusterSpec } from '../config/schema.js';

import { routed } from '../runtime/address.js';
import { messageOf, PilebridgeError } from '../runtime/errors.js';
import { type HttpRequest, send } from './http.js';
import { servingNode } from './nodes.js';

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

/** A small S3 client for the object commands. */
export class Objects {
  private constructor(
    private readonly address: string,
    private readonly timeoutMs: number,
  ) {}

  static async connect(spec: ClusterSpec): Promise<Objects> {
    const node = await servingNode(spec);
    return new Objects(routed(spec.routes, node.s3), 3 * spec.settings.requestTimeout);
  }

  /** Returns a successful response, or null if the key does not exist. */
  async request(
    method: string,
    bucket: string,
    key: string,
    extra: Pick<HttpRequest, 'headers' | 'body'> & { query?: string } = {},
  ): Promise<IncomingMessage | null> {
    const path = `/${encodeURIComponent(bucket)}${key && '/'}${encodeURIComponent(key)}${extra.query ?? ''}`;
    // A write that got no clear answer may still have landed.
    const unanswered = method === 'GET' ? 'UNREACHABLE' : 'TIMEOUT';
    const response = await send(this.address, { ...extra, method, path, timeoutMs: this.timeoutMs }).catch(
      (error: unknown) => {
        throw new PilebridgeError(
          unanswered,
          `The request to ${this.address} failed: ${messageOf(error)}.`,
          'Run "pilebridge status", then try again.',
        );
      },
    );
    const status = response.statusCode ?? 0;
    if (status < 300) return response;
    const { Code = `HTTP ${status}`, Message = '' } = (await readXml(response)).Error ?? {};
    if (Code === 'NoSuchKey') return null;
    const code = status === 503 ? unanswered : status === 400 ? 'USAGE' : 'FAULT';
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
