import type { IncomingMessage, ServerResponse } from 'node:http';
import { messageOf } from '../../runtime/errors.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Bucket, ObjectStore } from '../../tablets/object-store.js';
import type { Gate } from '../gate.js';
import type { Meter } from '../meter.js';
import { createBucket, listBuckets, listObjects } from './buckets.js';
import { asS3Error, S3Error } from './errors.js';
import { getObject, headObject, putObject } from './objects.js';
import { allowOnly, notImplemented, parseTarget } from './target.js';
import { sendXml } from './xml.js';

/** Clients choose the method, so only these become labels. */
const METERED = ['GET', 'HEAD', 'PUT', 'POST', 'DELETE'];
/** The status under which a reply counts whose connection was cut, as in nginx. */
const CUT = 499;

async function route(store: ObjectStore, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const target = parseTarget(request);
  const { key } = target;
  const bucket = async (): Promise<Bucket> => {
    const found = await store.bucket(target.bucket);
    if (!found) throw new S3Error('NoSuchBucket', `The bucket ${target.bucket} does not exist.`);
    return found;
  };
  const operation = `${request.method ?? ''} ${key ? 'object' : target.bucket ? 'bucket' : 'service'}`;
  if (operation === 'GET bucket') return listObjects(await bucket(), target, response);
  allowOnly(target);
  switch (operation) {
    case 'GET service':
      return listBuckets(store, response);
    case 'PUT bucket':
      return createBucket(store, target.bucket, request, response);
    case 'HEAD bucket':
      await (await bucket()).head('');
      return void response.writeHead(200).end();
    case 'PUT object':
      return putObject(await bucket(), key, request, response);
    case 'GET object':
      return getObject(await bucket(), key, request, response);
    case 'HEAD object':
      return headObject(await bucket(), key, response);
    case 'DELETE object':
      await (await bucket()).remove(key);
      return void response.writeHead(204).end();
    default:
      throw notImplemented(operation);
  }
}

export function s3Handler(
  store: ObjectStore,
  gate: Gate,
  meter: Meter,
  { log, clock }: Runtime,
): (request: IncomingMessage, response: ServerResponse) => Promise<void> {
  return async (request, response) => {
    const startMs = clock.monotonicMs();
    const refusal = gate.refusal();
    if (gate.leaving()) response.setHeader('connection', 'close');
    if (refusal === null) gate.inFlight += 1;
    try {
      if (refusal !== null) throw new S3Error('ServiceUnavailable', refusal);
      await route(store, request, response);
    } catch (error) {
      // Once a body has begun, only a cut connection tells the client that it is not whole.
      if (response.headersSent || request.socket.destroyed) return void response.destroy();
      const known = asS3Error(error);
      if (!known) log.error({ err: error }, 'an S3 request failed');
      const { status, code, message } = known ?? new S3Error('InternalError', messageOf(error));
      request.resume();
      sendXml(response, status, 'Error', { Code: code, Message: message, Resource: request.url?.split('?')[0] });
    } finally {
      if (refusal === null) gate.inFlight -= 1;
      const { method = '', url = '' } = request;
      const [path] = url.split('?');
      const [status, durationMs] = [response.writableEnded ? response.statusCode : CUT, clock.monotonicMs() - startMs];
      meter.request(METERED.includes(method) ? method : 'other', status, durationMs);
      log.debug({ method, path, status, durationMs }, 'an S3 request ended');
    }
  };
}
