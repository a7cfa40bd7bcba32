import { setTimeout as sleep } from 'node:timers/promises';
import { VOLUME } from '../sim/workload.js';
import { FLUSH, FUA, NbdClient, READ, TRIM, WRITE } from '../support/nbd-client.js';
import type { RealCluster } from '../support/real-cluster.js';

const EIO = 5;
const OUTCOMES = { 200: 'done', 204: 'done', 412: 'unmet' };
const failure = (message: string, kind = {}) => Object.assign(new Error(message), kind);

/** The workload's way into a real cluster: S3 and NBD, on any node. */
export function realPort(cluster: RealCluster, dice) {
  const names = cluster.piles.flatMap(({ nodes }) => nodes.map(({ name }) => name));
  async function s3(method: string, path: string, body = undefined, headers = {}, node = dice.pick(names)) {
    const reply = await cluster.s3(node, method, path, body, headers).catch((error) => {
      throw Object.assign(error, { refused: error.code === 'ECONNREFUSED' });
    });
    if (reply.status < 300 || reply.status === 412 || reply.body.includes('NoSuchKey')) return reply;
    throw failure(`${reply.status} ${reply.body}`, {
      fatal: reply.status !== 503,
      refused: /Pile \w+ serves, at/.test(reply.body),
    });
  }
  const headersFor = (condition) =>
    condition === 'absent' ? { 'if-none-match': '*' } : condition ? { 'if-match': `"${condition[0]}"` } : {};
  const outcomeOf = ({ status }) => OUTCOMES[status] ?? 'no-such-key';

  return {
    nowMs: () => performance.now(),
    sleep,
    async put(bucket, key, body, { condition, inParts, padding }) {
      const [path, metadata] = [`/${bucket}/${key}`, { 'x-amz-meta-padding': padding }];
      if (!inParts) return outcomeOf(await s3('PUT', path, body, { ...metadata, ...headersFor(condition) }));
      const node = dice.pick(names);
      const upload = `${path}?uploadId=${/<UploadId>(\w+)/.exec((await s3('POST', `${path}?uploads`, undefined, metadata, node)).body)[1]}`;
      const { etag } = (await s3('PUT', `${upload}&partNumber=1`, body, {}, node)).headers;
      const parts = `<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>${etag}</ETag></Part></CompleteMultipartUpload>`;
      return outcomeOf(await s3('POST', upload, Buffer.from(parts), headersFor(condition), node));
    },
    remove: async (bucket, key, condition) =>
      outcomeOf(await s3('DELETE', `/${bucket}/${key}`, undefined, headersFor(condition))),
    async get(bucket, key) {
      const { status, body } = await s3('GET', `/${bucket}/${key}`);
      return status === 200 ? body : null;
    },
    async list(bucket) {
      const { body } = await s3('GET', `/${bucket}?list-type=2`);
      return [...String(body).matchAll(/<Key>(.*?)<.*?<ETag>&quot;(.*?)&/g)].map(([, key, etag]) => ({ key, etag }));
    },
    async connect() {
      const client = await NbdClient.open(cluster.node(dice.pick(names)).nbd, VOLUME.name);
      const request = async (command: number, ...rest) => {
        const { errno, data } = await client.request(command, ...rest);
        if (errno === 0 || (errno === EIO && command === FLUSH)) return command === FLUSH ? errno === 0 : data;
        throw failure(`NBD error ${errno}`, { fatal: true });
      };
      return {
        write: (offset, data, sync) => request(WRITE, offset, data, sync ? FUA : 0),
        trim: (offset, length, sync) => request(TRIM, offset, length, sync ? FUA : 0),
        read: (offset, length) => request(READ, offset, length),
        flush: () => request(FLUSH, 0, 0),
        close: () => client.wire.stream.destroy(),
      };
    },
  };
}
