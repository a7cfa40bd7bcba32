import type { IncomingMessage, ServerResponse } from 'node:http';
import { messageOf } from '../../runtime/errors.js';
import type { Logger } from '../../runtime/runtime.js';
import type { Bucket, ObjectStore } from '../../tablets/object-store.js';
import type { Gate } from '../gate.js';
import { createBucket, listBuckets, listObjects } from './buckets.js';
import { asS3Error, S3Error } from './errors.js';
import { getObject, headObject, putObject } from './objects.js';
import { allowOnly, notImplemented, parseTarget } from './target.js';
import { sendXml } from './xml.js';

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
  log: Logger,
): (request: IncomingMessage, response: ServerResponse) => Promise<void> {
  return async (request, response) => {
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
    }
  };
}
