import { once } from 'node:events';
import type { Readable } from 'node:stream';
import { Busboy, type BusboyInstance } from '@fastify/busboy';
import { deferred } from '../../../runtime/tasks.js';
import { formatBytes, KiB } from '../../../runtime/units.js';
import type { Fields } from '../auth/form-policy.js';
import { S3Error } from '../errors.js';

/** Nobody has been authenticated before the file, so all up to there is bounded: the fields, and the bytes with framing. */
const [MAX_FIELD_BYTES, MAX_LEADING_BYTES] = [20 * KiB, 64 * KiB];
const MAX_PARTS = 256;

export interface Form {
  /** Those before the file. */
  fields: Fields;
  filename: string;
  /** It ends only once the whole form has turned out sound. */
  file: AsyncIterable<Buffer>;
}

const malformed = (why: string): S3Error => new S3Error('MalformedPOSTRequest', `The form ${why}.`);
const tooLong = (): S3Error =>
  new S3Error(
    'MaxPostPreDataLengthExceeded',
    `The fields before the file have at most ${formatBytes(MAX_FIELD_BYTES)}.`,
  );

function parserFor(type: string): BusboyInstance {
  try {
    return new Busboy({
      headers: { 'content-type': type },
      isPartAFile: (name) => name?.toLowerCase() === 'file',
      limits: { fieldSize: MAX_FIELD_BYTES + 1, files: 1, parts: MAX_PARTS },
    });
  } catch {
    throw malformed('has no boundary in its Content-Type');
  }
}

/** Reads a form up to its file. Once `done` aborts, the rest of the body is thrown away. */
export function readForm(type: string, body: AsyncIterable<Buffer>, done: AbortSignal): Promise<Form> {
  const [parser, fields, form, whole] = [parserFor(type), new Map<string, string>(), deferred<Form>(), deferred()];
  const failed = new AbortController();
  let [file, fieldBytes] = [null as Readable | null, 0];
  const fail = (error: unknown): void => {
    for (const { reject } of [form, whole]) reject(error);
    file?.destroy(error as Error);
    failed.abort();
  };
  done.addEventListener('abort', () => failed.abort());
  const broken = (): void => fail(malformed('is cut short, or is not multipart/form-data'));
  async function* piecesOf(stream: Readable): AsyncGenerator<Buffer> {
    try {
      yield* stream as AsyncIterable<Buffer>;
    } catch {
      broken();
    }
    await whole.promise;
  }

  parser.on('field', (typed: string | undefined, value) => {
    const name = (typed ?? '').toLowerCase();
    if (file) return;
    if ((fieldBytes += name.length + Buffer.byteLength(value)) > MAX_FIELD_BYTES) fail(tooLong());
    else if (fields.has(name)) fail(new S3Error('InvalidArgument', `The form has the field "${name}" twice.`));
    fields.set(name, value);
  });
  parser.on('file', (_, stream, filename: string | undefined) => {
    file = stream.on('error', broken);
    form.resolve({ fields, filename: filename ?? '', file: piecesOf(stream) });
  });
  const oneFile = (): S3Error =>
    new S3Error('InvalidArgument', 'A form must have exactly one field "file", at its end.');
  parser.on('filesLimit', () => fail(oneFile()));
  parser.on('partsLimit', () => fail(malformed(`has more than ${MAX_PARTS} fields`)));
  parser.on('error', broken);

  const pump = async (): Promise<void> => {
    const { signal } = failed;
    const finished = once(parser, 'finish', { signal }).catch(broken);
    let leadingBytes = 0;
    for await (const bytes of body) {
      if (!file && leadingBytes > MAX_LEADING_BYTES) fail(tooLong());
      leadingBytes += bytes.length;
      if (!signal.aborted && !parser.write(bytes) && !parser.writableFinished)
        await Promise.race([once(parser, 'drain', { signal }).catch(broken), finished]);
    }
    if (!signal.aborted) parser.end();
    await finished;
    if (file) whole.resolve();
    else fail(oneFile());
  };
  pump().catch(fail);
  return form.promise;
}
