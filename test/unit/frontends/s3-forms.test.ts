import { createHmac } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { authenticateForm, checkPolicy } from '../../../src/frontends/s3/auth/form-policy.js';
import { S3Error } from '../../../src/frontends/s3/errors.js';
import { readForm } from '../../../src/frontends/s3/object/form-parser.js';
import { bytes, holds, mangled, RUNS, text, tried } from '../../support/properties.js';
import { BOUNDARY, FORM_END, FORM_TYPE, formBody, formPart, policyOf } from '../../support/s3-forms.js';

const KiB = 1024;
const steps = fc.oneof(fc.integer({ min: 1, max: 100 }), fc.constant(Infinity));

/** The form's content, or the code of its refusal. Any other error fails the test. */
async function read(body: Buffer, step = Infinity, type = FORM_TYPE) {
  async function* pieces() {
    for (let at = 0; at < body.length; at += step) yield body.subarray(at, at + step);
  }
  const done = new AbortController();
  try {
    const { fields, filename, file } = await readForm(type, pieces(), done.signal);
    // A store that is slow lets the pieces pile up.
    await setImmediate();
    return { file: await buffer(file), fields: Object.fromEntries(fields), filename };
  } catch (error) {
    if (error instanceof S3Error) return error.code;
    throw error;
  } finally {
    done.abort();
  }
}

test('a form gives its fields and its file, however it is cut into pieces', async () => {
  const nearBoundary = fc.constantFrom('\r\n', '--', `\r\n--${BOUNDARY.slice(0, -1)}!`, '\r').map(Buffer.from);
  const files = fc.array(fc.oneof(bytes(30), nearBoundary)).map((pieces) => Buffer.concat(pieces));
  const fieldSets = fc.dictionary(fc.stringMatching(/^x-[a-z-]{1,9}$/), text, { noNullPrototype: true });
  await fc.assert(
    fc.asyncProperty(fieldSets, files, steps, async (fields, file, step) => {
      expect(await read(formBody(fields, file, 'é.txt'), step)).toEqual({ fields, file, filename: 'é.txt' });
    }),
    RUNS,
  );
  const large = Buffer.alloc(900 * KiB, 'x');
  for (const step of [1000, 16 * KiB, 65 * KiB, 200 * KiB])
    expect((await read(formBody({ key: 'k'.repeat(19 * KiB) }, large), step)).file?.length).toBe(large.length);
});

test('a form that is cut short never gives a whole file', async () => {
  const body = formBody({ key: 'k' }, 'content');
  for (let length = 0; length < body.length - '\r\n'.length; length++)
    for (const step of [1, 7, Infinity])
      expect(await read(body.subarray(0, length), step), `${length} by ${step}`).toBe('MalformedPOSTRequest');
});

test('any body is a form or refused, and none is waited for in vain', async () => {
  const valid = String(formBody({ key: 'k', policy: '' }, 'content')).replace(
    '\r\n\r\n',
    "; filename*=utf-8''%41\r\nContent-Type: text/plain; charset=utf-8\r\n\r\n",
  );
  const pieces = fc.constantFrom(
    ...[`--${BOUNDARY}`, `\r\n--${BOUNDARY}\r\n`, '\r\n', '\r\n\r\n', '--', '-', 'x', 'x'.repeat(20 * KiB)],
    ...[formPart('key', 'k'), formPart('file', ''), formPart('file', 'x'.repeat(70 * KiB)), FORM_END].map(String),
    'Content-Disposition: form-data; name="file"',
  );
  const bodies = fc.oneof(
    mangled(valid),
    fc.array(pieces).map((some) => some.join('')),
  );
  await fc.assert(
    fc.asyncProperty(bodies, steps, async (body, step) => {
      const form = await read(Buffer.from(body), body.length > KiB ? 200 * step : step);
      expect(typeof form === 'string' || Buffer.isBuffer(form.file)).toBe(true);
    }),
    { ...RUNS, numRuns: 1000, timeout: 3000 },
  );
  await fc.assert(
    fc.asyncProperty(mangled(FORM_TYPE), async (type) => {
      const form = await read(formBody({}, 'content'), Infinity, type);
      expect(form === 'MalformedPOSTRequest' || String(form.file) === 'content').toBe(true);
    }),
    RUNS,
  );
});

test('what comes before the file is bounded, and what follows it is no field', async () => {
  const file = formPart('file', 'content');
  const many = Array.from({ length: 256 }, (_, index) => formPart(`f${index}`, ''));
  const forms = [
    [formPart('a', 'x'.repeat(20 * KiB - 1)), file, formPart('key', 'late')],
    [formPart('a', 'x'.repeat(20 * KiB)), file],
    [formPart('a', 'x'.repeat(11 * KiB)), formPart('b', 'x'.repeat(11 * KiB)), file],
    [Buffer.alloc(70 * KiB, 'preamble\r\n'), file],
    [...many, file],
    [formPart('key', 'a'), formPart('Key', 'b'), file],
    [file, file],
    [formPart('key', 'a')],
  ];
  const results = await Promise.all(forms.map((parts) => read(Buffer.concat([...parts, FORM_END]), KiB)));
  expect(results.map((form) => (typeof form === 'string' ? form : Object.keys(form.fields)))).toEqual([
    ['a'],
    ...Array(3).fill('MaxPostPreDataLengthExceeded'),
    'MalformedPOSTRequest',
    ...Array(3).fill('InvalidArgument'),
  ]);
});

const check = (policy: string, fields = {}, nowMs = 0) =>
  tried(() => checkPolicy(new Map(Object.entries({ ...fields, policy })), 'photos', nowMs));
const encoded = (json: string) => Buffer.from(json).toString('base64');

test('a policy lets through exactly the fields that meet it', () => {
  const short = fc.string({ unit: fc.constantFrom(...'ab$\\",]'), maxLength: 3 });
  holds(short, short, fc.constantFrom('eq', 'starts-with', 'Starts-With'), (key, wanted, how) => {
    const result = check(policyOf([{ bucket: 'photos' }, [how, '$Key', wanted]]), { key });
    const meets = how === 'eq' ? key === wanted : key.startsWith(wanted);
    expect(result.code ?? result).toEqual(meets ? [0, Infinity] : 'AccessDenied');
  });
  holds(fc.array(fc.tuple(fc.nat(), fc.nat()), { minLength: 1 }), (ranges) => {
    const policy = policyOf([{ bucket: 'photos' }, ...ranges.map((range) => ['content-length-range', ...range])]);
    expect(check(policy)).toEqual([
      Math.max(...ranges.map(([least]) => least)),
      Math.min(...ranges.map(([, most]) => most)),
    ]);
  });
  const images = policyOf([{ bucket: 'photos' }, ['starts-with', '$Content-Type', 'image/']], 1000);
  expect(
    [
      check(images, { 'content-type': 'image/png', 'x-ignore-me': 'x' }, 1000),
      check(images, { 'content-type': 'image/png' }, 1001),
      check(images, { 'content-type': 'image/png, text/html' }),
      check(images, { 'content-type': 'image/png', 'x-amz-meta-more': 'x' }),
      check(images),
      check(policyOf([{ bucket: 'other' }]), { bucket: 'other' }),
      check(policyOf([])),
    ].map(({ code }) => code),
  ).toEqual([undefined, ...Array(6).fill('AccessDenied')]);
});

test("any policy is read or refused, and one may be written as in S3's manual", () => {
  const valid = String.raw`{ "expiration": "2030-01-01T12:00:00.000Z", "conditions": [
    {"bucket": "photos" }, ["starts-with", "$key", "\$5,]\\"], ["content-length-range", 1, "20"],
  ] }`;
  expect(check(encoded(valid), { key: '$5,]\\x' })).toEqual([1, 20]);
  const policies = fc.oneof(
    mangled(valid).map(encoded),
    fc.array(fc.jsonValue()).map((conditions) => policyOf(conditions)),
    text,
  );
  holds(policies, (policy) => {
    expect(check(policy, { key: 'other' }).code).toMatch(/^(AccessDenied|InvalidPolicyDocument)$/);
  });
});

test('a form passes only with the policy that was signed, by either signature', () => {
  const [key, policy] = [{ secretKey: 'secret' }, policyOf([{ bucket: 'photos' }], 0)];
  const hmac = (secret: Buffer | string, data: string, kind = 'sha256') =>
    createHmac(kind, secret).update(data).digest();
  const scope = ['20260101', 'x', 's3', 'aws4_request'];
  const signed = [
    { awsaccesskeyid: 'KEY', signature: hmac('secret', policy, 'sha1').toString('base64') },
    {
      'x-amz-algorithm': 'AWS4-HMAC-SHA256',
      'x-amz-credential': `KEY/${scope.join('/')}`,
      'x-amz-signature': [...scope, policy].reduce((secret, data) => hmac(secret, data), 'AWS4secret').toString('hex'),
    },
  ];
  const passes = (fields: object) =>
    tried(() => authenticateForm(new Map(Object.entries(fields)), new Map([['KEY', key]]))) === key;
  for (const fields of signed.map((signature) => ({ ...signature, policy }))) {
    expect(passes(fields)).toBe(true);
    for (const [name, value] of Object.entries(fields))
      holds(mangled(value), (other) => passes({ ...fields, [name]: other }) === (other === value));
  }
});
