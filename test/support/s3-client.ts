import { readFileSync } from 'node:fs';
import type { IncomingHttpHeaders } from 'node:http';
import { Agent, request } from 'node:https';
import { text } from 'node:stream/consumers';
import { S3 } from '@aws-sdk/client-s3';
import { expect, onTestFinished } from 'vitest';
import type { RealCluster } from './real-cluster.js';

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';

/** Takes every host name for loopback, and asks no resolver. */
const lookup = (_: string, { all }, found) =>
  all ? found(null, [{ address: '127.0.0.1', family: 4 }]) : found(null, '127.0.0.1', 4);

/** The AWS SDK with its defaults, for one node. It looks for no settings or credentials elsewhere. */
export function sdk(cluster: RealCluster, node: string, key = cluster.credentials, options = {}) {
  const ca = cluster.credentials && readFileSync(cluster.credentials.caFile);
  const client = new S3({
    endpoint: cluster.node(node).s3,
    region: 'us-east-1',
    forcePathStyle: true,
    defaultsMode: 'legacy',
    maxAttempts: 1,
    credentials: { accessKeyId: key?.accessKey ?? 'any', secretAccessKey: key?.secretKey ?? 'any' },
    // Only an agent with a timeout heeds the node's keep-alive hint. Another may reuse a connection as the node ends it.
    requestHandler: { httpsAgent: new Agent({ keepAlive: true, ca, lookup, timeout: 600_000 }) },
    ...options,
  });
  onTestFinished(() => client.destroy());
  return client;
}

/** S3's error code, the status if there is no body, or `ok`. */
export const codeOf = (call: Promise<unknown>) =>
  call.then(
    () => 'ok',
    (error) => error.Code ?? error.$metadata?.httpStatusCode ?? error.message,
  );

export function exchange(url: string, options, body: string | Buffer = '') {
  return new Promise<{ status: number; headers: IncomingHttpHeaders; body: string }>((resolve, reject) => {
    request(url, { agent: false, lookup, ...options }, async (response) =>
      resolve({ status: response.statusCode, headers: response.headers, body: await text(response) }),
    )
      .on('error', reject)
      .end(body);
  });
}

export const https = (url: string, options, body = ''): Promise<string> =>
  exchange(url, options, body).then(
    (reply) => `${reply.status} ${reply.body}`,
    (error) => error.message,
  );

/** The error of a call that must fail, with S3's fields, and the reply's status and headers. */
export const refusalOf = (call: Promise<unknown>) =>
  call.then(
    () => expect.unreachable('it was not refused'),
    (error) => ({ ...error, status: error.$response.statusCode, headers: error.$response.headers }),
  );

export const contentOf = async (got) => text((await got).Body);
