import { createHmac } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { authenticate } from '../../../src/frontends/s3/auth/access.js';
import { S3Error } from '../../../src/frontends/s3/errors.js';
import { bucketInHost } from '../../../src/frontends/s3/hosts.js';
import { headersOf } from '../../../src/frontends/s3/routes.js';
import { parseTarget } from '../../../src/frontends/s3/target.js';
import { holds, mangled, text, tried } from '../../support/properties.js';

const NAMES = { suffixes: ['example', 's3.example', 'localhost'], others: ['b1.s3.example'] };

test('a host names a bucket only before a known suffix, and the path is then all key', () => {
  const buckets = fc.stringMatching(/^[c-z][a-z0-9.-]{1,20}[a-z]$/);
  const ends = fc.constantFrom('', ':9000', '.', '.:9000');
  holds(buckets, fc.constantFrom(...NAMES.suffixes), ends, (bucket, suffix, end) => {
    expect(bucketInHost(`${bucket}.${suffix}${end}`.toUpperCase(), NAMES)).toBe(bucket);
    for (const host of [suffix, `.${suffix}`, `${bucket}.${suffix}.org`, `x${NAMES.suffixes[0]}`, ...NAMES.others])
      expect(bucketInHost(host + end, NAMES)).toBeNull();
  });
  holds(fc.oneof(fc.ipV4(), fc.ipV6()), (ip) => bucketInHost(ip.includes(':') ? `[${ip}]:1` : ip, NAMES) === null);
  holds(mangled('app.localhost:9000'), (host) => {
    const bucket = bucketInHost(host, NAMES);
    expect(parseTarget('/logs/x', bucket)).toMatchObject(bucket ? { bucket, key: 'logs/x' } : { bucket: 'logs' });
  });
});

const EXPIRES = 1_800_000_000;
const presign = (url: string, signed: string) => {
  const signature = createHmac('sha1', 'secret').update(signed).digest('base64');
  return `${url}&AWSAccessKeyId=KEY&Expires=${EXPIRES}&Signature=${encodeURIComponent(signature)}`;
};

/** What a URL that is let through asks for. */
function meaningOf(url: string, { method = 'GET', nowMs = 1000 * EXPIRES, inHost = null, headersDistinct = {} } = {}) {
  const meaning = tried(() => {
    const { bucket, key, query } = parseTarget(url, inHost);
    authenticate({ method, url, headersDistinct }, query, new Map([['KEY', { secretKey: 'secret' }]]), nowMs, inHost);
    const [type, version] = [query.get('response-content-type'), query.get('versionId')];
    return { bucket, key, type, version, headers: headersOf({}, query) };
  });
  return meaning instanceof S3Error ? meaning.code : meaning;
}

test('a URL of Signature V2 passes only for what was signed', () => {
  const url = presign(
    '/b/k%20?versionId=null&response-content-type=t&x-amz-meta-a=b%3Ac',
    `GET\n\n\n${EXPIRES}\nx-amz-meta-a:b:c\n/b/k%20?response-content-type=t&versionId=null`,
  );
  const meant = { bucket: 'b', key: 'k ', type: 't', version: 'null', headers: { 'x-amz-meta-a': 'b:c' } };
  expect([meaningOf(url), meaningOf(url.slice(2), { inHost: 'b' })]).toEqual([meant, meant]);
  holds(mangled(url), (other) => {
    const meaning = meaningOf(other);
    if (typeof meaning === 'string') return;
    // Blanks around a header's value do not count.
    expect({ ...meaning, headers: { 'x-amz-meta-a': meaning.headers['x-amz-meta-a'].trim() } }).toEqual(meant);
  });
  const others = [
    meaningOf(url, { method: 'DELETE' }),
    meaningOf(url.slice(2), { inHost: 'other' }),
    meaningOf(url, { headersDistinct: { 'x-amz-copy-source': ['/other/key'] } }),
    ...['acl', 'attributes', 'tagging', 'retention', 'legal-hold', 'uploadId=1', 'X-Amz-Tagging=a'].map((more) =>
      meaningOf(`${url}&${more}`),
    ),
    // These have the same text to sign, but would lose the version and the header.
    meaningOf(url.replace('versionId=null&', '').replace('type=t', 'type=t%26versionId%3Dnull')),
    meaningOf(url.replace('-a=b%3Ac', '-a%3Ab=c')),
  ];
  expect(others).toEqual(others.map(() => 'SignatureDoesNotMatch'));
  expect(meaningOf(url, { nowMs: 1000 * EXPIRES + 1 })).toBe('AccessDenied');
});

test('a URL of Signature V2 may carry any text', () => {
  holds(text, (typed) => {
    const type = `a&b${typed}`;
    const url = presign(
      `/b/k?response-content-type=${encodeURIComponent(type)}`,
      `GET\n\n\n${EXPIRES}\n/b/k?response-content-type=${type}`,
    );
    expect(meaningOf(url).type).toBe(type);
  });
});
