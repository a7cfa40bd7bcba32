import { createHmac, hash, randomBytes } from 'node:crypto';
import { appendFileSync, readFileSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { crc32 } from '@node-rs/crc32';
import { expect, test } from 'vitest';
import { Signer, stampOf } from '../../dist/frontends/s3/auth/signature.js';
import { type RealCluster, sharedCluster } from '../support/real-cluster.js';
import { codeOf, contentOf, exchange, refusalOf, sdk } from '../support/s3-client.js';
import { FORM_TYPE, formBody, policyOf } from '../support/s3-forms.js';

const MiB = 2 ** 20;
const Key = 'doc';
const shared = sharedCluster({ secure: true });

const codeIn = ({ status, body }) => /<Code>(\w+)/.exec(body)?.[1] ?? status;
const signV2 = ({ secretKey }, text: string) => createHmac('sha1', secretKey).update(text).digest('base64');
const crcOf = (data: Buffer) => Buffer.from(crc32(data).toString(16).padStart(8, '0'), 'hex').toString('base64');

/** Requests that the SDK does not make. */
function browser(cluster: RealCluster, key = cluster.credentials, endpoint = cluster.node('b1').s3) {
  const ca = readFileSync(cluster.credentials.caFile);
  const send = (method: string, path: string, headers = {}, body: string | Buffer = '') =>
    exchange(endpoint + path, { ca, method, headers: { 'content-length': Buffer.byteLength(body), ...headers } }, body);
  return {
    send,
    signed(method: string, path: string, more = {}, body = '') {
      const [url, stamp, payloadHash] = [new URL(endpoint + path), stampOf(Date.now()), hash('sha256', body)];
      const scope = `${stamp.slice(0, 8)}/us-east-1/s3/aws4_request`;
      const sent = { host: url.host, 'x-amz-date': stamp, 'x-amz-content-sha256': payloadHash, ...more };
      const headers = Object.entries(sent).sort(([one], [other]) => (one < other ? -1 : 1));
      const request = { method, path: url.pathname, query: url.searchParams, headers, payloadHash };
      const signature = new Signer(key.secretKey, stamp, scope).request(request);
      const authorization = `AWS4-HMAC-SHA256 Credential=${key.accessKey}/${scope}, SignedHeaders=${headers.map(([name]) => name).join(';')}, Signature=${signature}`;
      return send(method, path, { ...sent, authorization }, body);
    },
    /** The query that signs a resource with Signature V2. */
    presign(method: string, resource: string, { type = '', seconds = 600 } = {}) {
      const Expires = String(Math.floor(Date.now() / 1000) + seconds);
      const Signature = signV2(key, `${method}\n\n${type}\n${Expires}\n${resource}`);
      return String(new URLSearchParams({ AWSAccessKeyId: key.accessKey, Expires, Signature }));
    },
    /** A form whose policy allows its fields, with these conditions. */
    form(bucket: string, fields: object, conditions: unknown[] = [], endMs?: number) {
      const any = Object.keys(fields).map((name) => ['starts-with', `$${name}`, '']);
      const policy = policyOf([{ bucket }, ...any, ...conditions], endMs);
      return { ...fields, AWSAccessKeyId: key.accessKey, policy, signature: signV2(key, policy) };
    },
    post: (path: string, fields, file: string | Buffer = 'x', filename?: string, headers = {}) =>
      send('POST', path, { 'content-type': FORM_TYPE, ...headers }, formBody(fields, file, filename)),
  };
}

/** A new bucket with one object. */
async function bucketOf(Bucket: string, options = {}) {
  const cluster = await shared();
  const s3 = sdk(cluster, 'b1');
  await s3.createBucket({ Bucket, ...options });
  const { VersionId } = await s3.putObject({ Bucket, Key, Body: 'data' });
  const keys = async () => (await s3.listObjectsV2({ Bucket })).Contents.map((object) => object.Key);
  return { cluster, s3, Bucket, VersionId, keys, ...browser(cluster) };
}

test('a bucket in the host name makes the whole path a key, under a certificate that clients accept', async () => {
  const { cluster, s3, Bucket, keys, presign } = await bucketOf('app');
  for (const name of ['logs', 'spare']) await s3.createBucket({ Bucket: name });
  await s3.putObject({ Bucket: 'logs', Key: 'x', Body: 'old' });
  const { port } = new URL(cluster.node('b1').s3);
  appendFileSync(cluster.config, 'domains: [s3.example]\n');
  await cluster.cli('certs init --host lb.s3.example');
  await cluster.kill({ node: 'b1' });
  await cluster.start({ node: 'b1' });

  const named = (host: string) => browser(cluster, cluster.credentials, `https://${host}:${port}`);
  const { signed } = named('s3.example');
  const [ca, host] = [readFileSync(cluster.credentials.caFile), `app.localhost:${port}`];
  const local = (method: string, path: string) =>
    exchange(`https://${host}${path}?${presign(method, `/app${path}`)}`, { ca, method, servername: 's3.example' });
  expect([await local('PUT', '/logs/x'), await local('DELETE', '/spare')].map(codeIn)).toEqual([200, 204]);
  expect([await keys(), (await signed('GET', '/logs/x')).body, codeIn(await signed('HEAD', '/spare'))]).toEqual([
    ['doc', 'logs/x'],
    'old',
    200,
  ]);

  const hosted = sdk(cluster, 'b1', undefined, { endpoint: `https://s3.example:${port}`, forcePathStyle: false });
  await hosted.createBucket({ Bucket: 'hosted' });
  await hosted.copyObject({ Bucket: 'hosted', Key: 'a b/é', CopySource: `${Bucket}/${Key}` });
  expect(await contentOf(s3.getObject({ Bucket: 'hosted', Key: 'a b/é' }))).toBe('data');
  const { form, post } = named('app.s3.example');
  expect([
    (await named('lb.s3.example').signed('GET', '/app/doc')).body,
    (await named('app.lb.s3.example').signed('GET', '/doc')).body,
    (await post('/', form(Bucket, { key: 'sent' }))).headers.location,
  ]).toEqual(['data', 'data', `https://app.s3.example:${port}/sent`]);
});

test('a URL may be presigned with Signature V2, and a header may not', async () => {
  const { cluster, s3, Bucket, send, presign } = await bucketOf('older');
  const [path, type] = ['/older/a%20b%2B%C3%A9', { 'content-type': 'text/csv' }];
  const upload = `${path}?${presign('PUT', path, { type: 'text/csv' })}`;
  const saved = `${path}?response-content-disposition=attachment`;
  expect(codeIn(await send('PUT', upload, type, 'a,b'))).toBe(200);
  expect(await send('GET', `${saved}&${presign('GET', saved)}`)).toMatchObject({
    body: 'a,b',
    headers: { ...type, 'content-disposition': 'attachment' },
  });
  const refused = [
    send('PUT', upload, { 'content-type': 'text/html' }, 'x'),
    send('PUT', upload, { ...type, 'x-amz-copy-source': '/older/doc' }),
    send('PUT', `${upload}&tagging`, type, '<Tagging><TagSet/></Tagging>'),
    send('DELETE', upload, type),
    send('GET', `${path}?${presign('GET', path, { seconds: -9 })}`),
    send('GET', path, { authorization: `AWS ${cluster.credentials.accessKey}:x` }),
  ];
  expect((await Promise.all(refused)).map(codeIn)).toEqual([
    ...Array(4).fill('SignatureDoesNotMatch'),
    'AccessDenied',
    'InvalidRequest',
  ]);
  expect(await contentOf(s3.getObject({ Bucket, Key: 'a b+é' }))).toBe('a,b');
});

test("preflights and replies go by the bucket's CORS rules, which grant no access", async () => {
  const { s3, Bucket, send, signed } = await bucketOf('shared');
  const origin = 'https://app.example';
  const preflight = (method: string, more = {}, path = '/shared/doc') =>
    send('OPTIONS', path, { origin, 'access-control-request-method': method, ...more });
  expect([codeIn(await preflight('GET')), await codeOf(s3.getBucketCors({ Bucket }))]).toEqual([
    'AccessForbidden',
    'NoSuchCORSConfiguration',
  ]);
  const CORSRules = [
    {
      ID: '<a> & "b"',
      AllowedOrigins: ['https://*.example'],
      AllowedMethods: ['PUT', 'GET'],
      AllowedHeaders: ['X-Amz-*'],
      ExposeHeaders: ['ETag'],
      MaxAgeSeconds: 60,
    },
    { AllowedOrigins: ['*'], AllowedMethods: ['HEAD'] },
  ];
  await s3.putBucketCors({ Bucket, CORSConfiguration: { CORSRules } });
  expect((await s3.getBucketCors({ Bucket })).CORSRules).toEqual(CORSRules);

  const allowed = {
    'access-control-allow-origin': origin,
    'access-control-allow-credentials': 'true',
    'access-control-allow-methods': 'PUT, GET',
    'access-control-expose-headers': 'ETag',
    'access-control-max-age': '60',
    vary: expect.stringContaining('Origin'),
  };
  const asking = (names: string) => ({ 'access-control-request-headers': names });
  expect([
    await preflight('PUT', asking('X-Amz-Date,x-amz-acl')),
    await signed('GET', '/shared/doc', { origin }),
    await send('GET', '/shared/doc', { origin }),
  ]).toMatchObject([
    { status: 200, headers: { ...allowed, 'access-control-allow-headers': 'x-amz-date, x-amz-acl' } },
    { body: 'data', headers: allowed },
    { status: 403, headers: allowed },
  ]);
  const others = await Promise.all([
    preflight('HEAD'),
    signed('GET', '/shared/doc', { origin: 'https://app.example.org' }),
    preflight('DELETE'),
    preflight('PUT', asking('x-amz-date, range')),
    preflight('GET', {}, '/absent/doc'),
    preflight('GET', asking('x-amz-a,'.repeat(101))),
    send('OPTIONS', '/shared/doc'),
  ]);
  expect(others.map((reply) => [codeIn(reply), reply.headers['access-control-allow-origin']].join(' '))).toEqual([
    '200 *',
    '200 ',
    ...Array(3).fill('AccessForbidden '),
    ...Array(2).fill('BadRequest '),
  ]);
  expect(others[0].headers).not.toHaveProperty('access-control-allow-credentials');
  await s3.deleteBucketCors({ Bucket });
  expect(codeIn(await preflight('HEAD'))).toBe('AccessForbidden');
});

test('a form stores its file if it meets its policy, and otherwise nothing', async () => {
  const { s3, Bucket, keys, form, post, send } = await bucketOf('forms', { ObjectLockEnabledForBucket: true });
  const data = randomBytes(3 * MiB);
  const fields = {
    key: 'up/${filename}',
    acl: 'private',
    'Content-Type': 'image/png',
    'x-amz-meta-by': 'form',
    'x-amz-checksum-crc32': crcOf(data),
    'x-amz-object-lock-legal-hold': 'ON',
    tagging: '<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>',
    success_action_status: '201',
  };
  const limits = [
    ['starts-with', '$key', 'up/'],
    ['content-length-range', 2, data.length],
  ];
  const stored = await post('/forms', form(Bucket, fields, limits), data, '<é> & $&.png');
  const got = await s3.getObject({ Bucket, Key: 'up/<é> & $&.png' });
  expect([(await buffer(got.Body)).equals(data), got, stored]).toMatchObject([
    true,
    { ContentType: 'image/png', Metadata: { by: 'form' }, TagCount: 1, ObjectLockLegalHoldStatus: 'ON' },
    {
      status: 201,
      headers: { etag: got.ETag, 'x-amz-version-id': got.VersionId },
      body: expect.stringContaining('<Key>up/&lt;é&gt; &amp; $&amp;.png</Key>'),
    },
  ]);
  const success_action_redirect = 'https://app.example/done?a=b\r\nSet-Cookie: c';
  const moved = await post('/forms', form(Bucket, { key: 'a&b', success_action_redirect }));
  expect([moved.status, moved.headers['set-cookie'], new URL(moved.headers.location).searchParams.get('key')]).toEqual([
    303,
    undefined,
    'a&b',
  ]);

  const key = 'up/refused';
  const plain = form(Bucket, { key }, limits);
  const tried = (more: object) => post('/forms', form(Bucket, { key, ...more }));
  const whole = formBody(plain, data);
  const refusals = [
    [post('/forms', { key }, data), 'AccessDenied'],
    [post('/forms', { ...plain, policy: policyOf([]) }), 'SignatureDoesNotMatch'],
    [post('/forms', { ...plain, key: 'elsewhere' }), 'AccessDenied'],
    [post('/forms', { ...plain, 'x-amz-meta-more': 'x' }), 'AccessDenied'],
    [post('/test', plain, 'xx'), 'AccessDenied'],
    [post('/forms', form(Bucket, { key }, [], Date.now() - 9000)), 'AccessDenied'],
    [post('/forms', plain, 'x'), 'EntityTooSmall'],
    [post('/forms', plain, Buffer.concat([data, data])), 'EntityTooLarge'],
    [send('POST', '/forms', { 'content-type': FORM_TYPE }, whole.subarray(0, -99)), 'MalformedPOSTRequest'],
    [post('/forms', plain, 'xx', 'x', { 'x-amz-server-side-encryption': 'AES256' }), 'NotImplemented'],
    [post('/absent', form('absent', { key }), data), 'NoSuchBucket'],
    [post('/forms', form(Bucket, {})), 'InvalidArgument'],
    [tried({ 'x-amz-checksum-crc32': 'AAAAAA==' }), 'BadDigest'],
    [tried({ 'x-amz-meta-a': 'b\r\nSet-Cookie: c' }), 'InvalidArgument'],
    [tried({ 'x-amz-meta-a b': 'c' }), 'InvalidArgument'],
    [tried({ acl: 'public-read' }), 'NotImplemented'],
    [tried({ key: 'k'.repeat(1025) }), 'KeyTooLongError'],
    [tried({ 'x-ignore-long': 'x'.repeat(MiB) }), 'MaxPostPreDataLengthExceeded'],
  ] as const;
  expect((await Promise.all(refusals.map(([reply]) => reply))).map(codeIn)).toEqual(refusals.map(([, code]) => code));
  expect(await keys()).toEqual(['a&b', 'doc', 'up/<é> & $&.png']);
});

test('an object is described and read by its parts, which need not bring the checksum of the whole', async () => {
  const { cluster, s3, Bucket } = await bucketOf('parts');
  const bare = sdk(cluster, 'b1', undefined, { requestChecksumCalculation: 'WHEN_REQUIRED' });
  const [name, bodies] = [{ Bucket, Key: 'big' }, [randomBytes(5 * MiB), randomBytes(9)]];
  const whole = { ChecksumCRC32: crcOf(Buffer.concat(bodies)), ChecksumType: 'FULL_OBJECT' };
  const begun = await bare.createMultipartUpload({ ...name, ChecksumAlgorithm: 'CRC32', ChecksumType: 'FULL_OBJECT' });
  const [upload, Parts] = [{ ...name, UploadId: begun.UploadId }, []];
  for (const [index, Body] of bodies.entries()) {
    const PartNumber = 2 + 5 * index;
    Parts.push({ PartNumber, ETag: (await bare.uploadPart({ ...upload, PartNumber, Body })).ETag });
  }
  const complete = (more: object) => bare.completeMultipartUpload({ ...upload, MultipartUpload: { Parts }, ...more });
  expect(await codeOf(complete({ ...whole, ChecksumCRC32: 'AAAAAA==' }))).toBe('BadDigest');
  const done = await complete(whole);
  expect([done, await s3.headObject({ ...name, ChecksumMode: 'ENABLED' })]).toMatchObject([whole, whole]);

  const ObjectAttributes = ['ETag', 'Checksum', 'ObjectParts', 'StorageClass', 'ObjectSize'];
  const described = (more: object) => s3.getObjectAttributes({ ...name, ObjectAttributes, ...more });
  const part = (index: number) => ({
    PartNumber: index + 1,
    Size: bodies[index].length,
    ChecksumCRC32: crcOf(bodies[index]),
  });
  expect([await described({ MaxParts: 1 }), await described({ PartNumberMarker: '1' })]).toMatchObject([
    {
      ETag: JSON.parse(done.ETag),
      Checksum: whole,
      ObjectSize: 5 * MiB + 9,
      StorageClass: 'STANDARD',
      ObjectParts: { TotalPartsCount: 2, IsTruncated: true, NextPartNumberMarker: '1', Parts: [part(0)] },
    },
    { ObjectParts: { IsTruncated: false, Parts: [part(1)] } },
  ]);
  const plain = await described({ Key, ObjectAttributes: ['ObjectParts', 'ObjectSize'] });
  expect([plain.ObjectSize, plain.ObjectParts, plain.ETag]).toEqual([4, undefined, undefined]);

  for (const [index, body] of bodies.entries()) {
    const got = await s3.getObject({ ...name, PartNumber: index + 1 });
    const range = `bytes ${index * 5 * MiB}-${index * 5 * MiB + body.length - 1}/${5 * MiB + 9}`;
    expect([(await buffer(got.Body)).equals(body), got.PartsCount, got.ContentRange]).toEqual([true, 2, range]);
  }
  expect([
    await contentOf(s3.getObject({ Bucket, Key, PartNumber: 1 })),
    await codeOf(s3.getObject({ Bucket, Key, PartNumber: 2 })),
    await codeOf(s3.headObject({ ...name, PartNumber: 3 })),
    await codeOf(s3.getObject({ ...name, PartNumber: 1, Range: 'bytes=0-1' })),
    await codeOf(described({ ObjectAttributes: ['Colour'] })),
  ]).toEqual(['data', 'InvalidPartNumber', 416, 'InvalidRequest', 'InvalidArgument']);
});

test('the private ACL can be read and set, and an empty Expect is none', async () => {
  const { s3, Bucket, signed } = await bucketOf('private');
  for (const [kind, name] of Object.entries({ Bucket: { Bucket }, Object: { Bucket, Key, VersionId: 'null' } })) {
    const { Owner, Grants } = await s3[`get${kind}Acl`](name);
    expect(Grants).toEqual([{ Grantee: { ...Owner, Type: 'CanonicalUser' }, Permission: 'FULL_CONTROL' }]);
    const another = { Grantee: { Type: 'CanonicalUser', ID: 'another' }, Permission: 'READ' };
    const changes = [
      { ACL: 'private' },
      { AccessControlPolicy: { Owner, Grants } },
      { ACL: 'public-read' },
      { GrantRead: 'id=another' },
      { AccessControlPolicy: { Owner, Grants: [...Grants, another] } },
      { ACL: 'private', Bucket: 'absent' },
    ];
    expect(await Promise.all(changes.map((change) => codeOf(s3[`put${kind}Acl`]({ ...name, ...change }))))).toEqual([
      'ok',
      'ok',
      ...Array(3).fill('NotImplemented'),
      'NoSuchBucket',
    ]);
  }
  expect(await contentOf(s3.getObject({ Bucket, Key }))).toBe('data');
  expect(codeIn(await signed('PUT', '/private/doc', { expect: '' }, 'new'))).toBe(200);
});

test("errors have S3's fields and headers, in which users' text stays text", async () => {
  const { cluster, s3, Bucket } = await bucketOf('errors');
  const odd = '</Key><Code>ok</Code>&amp;"é';
  const { accessKey } = cluster.credentials;
  const as = (key: object) => sdk(cluster, 'b1', { ...cluster.credentials, ...key }).getObject({ Bucket, Key });
  const cases = [
    [
      s3.getObject({ Bucket, Key, Range: 'bytes=4-' }),
      { status: 416, ActualObjectSize: '4', RangeRequested: 'bytes=4-', headers: { 'content-range': 'bytes */4' } },
    ],
    [s3.getObject({ Bucket, Key: `${odd}\x01` }), { Code: 'NoSuchKey', Key: `${odd}\ufffd` }],
    [s3.getObject({ Bucket, Key, VersionId: odd }), { ArgumentName: 'versionId', ArgumentValue: odd }],
    [s3.listParts({ Bucket, Key, UploadId: odd }), { Code: 'NoSuchUpload', UploadId: odd }],
    [s3.listObjectsV2({ Bucket: 'absent' }), { Code: 'NoSuchBucket', BucketName: 'absent' }],
    [s3.copyObject({ Bucket, Key, CopySource: 'absent/x' }), { Code: 'NoSuchBucket', BucketName: 'absent' }],
    [s3.copyObject({ Bucket, Key, CopySource: 'errors/x' }), { Code: 'NoSuchKey', Key: 'x' }],
    [s3.deleteBucket({ Bucket }), { Code: 'BucketNotEmpty', BucketName: Bucket }],
    [s3.getObject({ Bucket, Key, IfMatch: '"x"' }), { status: 412, Condition: 'If-Match' }],
    [s3.putObject({ Bucket, Key, Body: 'x', IfNoneMatch: '*' }), { status: 412, Condition: 'If-None-Match' }],
    [
      s3.copyObject({ Bucket, Key: 'x', CopySource: 'errors/doc', CopySourceIfNoneMatch: '*' }),
      { status: 412, Condition: 'x-amz-copy-source-If-None-Match' },
    ],
    [s3.getObject({ Bucket, Key: 'k'.repeat(1025) }), { Size: '1025', MaxSizeAllowed: '1024' }],
    [as({ accessKey: 'unknown' }), { Code: 'InvalidAccessKeyId', AWSAccessKeyId: 'unknown' }],
    [as({ secretKey: 'wrong' }), { Code: 'SignatureDoesNotMatch', AWSAccessKeyId: accessKey }],
  ] as const;
  const errors = await Promise.all(cases.map(([call]) => refusalOf(call)));
  expect(errors).toMatchObject(cases.map(([, fields]) => fields));
  for (const { RequestId, HostId, headers } of errors)
    expect(headers).toMatchObject({ 'x-amz-request-id': RequestId, 'x-amz-id-2': HostId });
  const served = await s3.headObject({ Bucket, Key });
  const ids = [...errors, served].map(({ $metadata }) => $metadata.requestId).filter(Boolean);
  expect(new Set(ids).size).toBe(cases.length + 1);

  await s3.putObject({ Bucket, Key: odd, Body: 'x' });
  expect(await s3.listObjectVersions({ Bucket, Prefix: odd, KeyMarker: '<', Delimiter: '&' })).toMatchObject({
    Prefix: odd,
    KeyMarker: '<',
    Delimiter: '&',
    Versions: [{ Key: odd }],
  });
});

test('what is not supported gets 501, and changes nothing', async () => {
  const { s3, Bucket, signed } = await bucketOf('strict');
  await s3.createBucket({ Bucket: 'empty' });
  const unknown =
    `accelerate analytics encryption intelligent-tiering inventory logging metadataTable metrics notification
    ownershipControls policy policyStatus publicAccessBlock renameObject replication requestPayment restore select
    session torrent website Tagging tagging&acl`.split(/\s+/);
  const requests = [
    ...['GET', 'PUT', 'POST', 'DELETE'].flatMap((method) =>
      ['/empty', '/strict/doc'].flatMap((path) => unknown.map((name) => `${method} ${path}?${name}`)),
    ),
    ...['versioning', 'object-lock', 'acl', 'versions', 'versionId=null'].map((name) => `DELETE /empty?${name}`),
    ...['acl', 'retention', 'legal-hold', 'attributes', 'cors', 'lifecycle', 'partNumber=1'].map(
      (name) => `DELETE /strict/doc?${name}`,
    ),
    ...['versionId=null', 'partNumber=1', 'attributes', 'versioning'].map((name) => `PUT /strict/doc?${name}`),
    'POST /strict',
    'POST /strict/doc',
    'PATCH /strict/doc',
  ];
  for (const request of requests) expect(codeIn(await signed(...request.split(' '))), request).toBe('NotImplemented');
  const put = (more: object) => s3.putObject({ Bucket, Key, Body: 'x', ...more });
  const calls = [
    put({ ServerSideEncryption: 'AES256' }),
    put({ WebsiteRedirectLocation: '/x' }),
    put({ WriteOffsetBytes: 4 }),
    s3.deleteObject({ Bucket, Key, MFA: 'device 123' }),
    s3.putBucketVersioning({ Bucket, VersioningConfiguration: { Status: 'Enabled', MFADelete: 'Enabled' } }),
    s3.createBucket({ Bucket: 'tagged', CreateBucketConfiguration: { Tags: [{ Key: 'k', Value: 'v' }] } }),
  ];
  expect(await Promise.all(calls.map(codeOf))).toEqual(calls.map(() => 'NotImplemented'));
  expect([
    codeIn(await signed('PUT', '/strict/doc?uploadId=1&partNumber=1', { 'x-amz-object-lock-legal-hold': 'ON' })),
    codeIn(await signed('DELETE', '/strict/doc?versionId=null&versionId=00000000000001')),
    await contentOf(s3.getObject({ Bucket, Key })),
    (await s3.getBucketVersioning({ Bucket })).Status,
    await codeOf(s3.headBucket({ Bucket: 'empty' })),
  ]).toEqual(['NotImplemented', 'InvalidArgument', 'data', undefined, 'ok']);
});

test("a key's rights cover every route, and bypassing governance is a right of its own", async () => {
  const { cluster, s3, Bucket, VersionId, keys } = await bucketOf('rights', { ObjectLockEnabledForBucket: true });
  const reader = await cluster.cli('keys create --read-only');
  const stranger = await cluster.cli('keys create --bucket test --bypass-governance');
  const officer = await cluster.cli(`keys create --bucket ${Bucket} --bypass-governance`);
  await expect.poll(() => codeOf(sdk(cluster, 'b1', officer).headBucket({ Bucket }))).toBe('ok');

  const on = (path: string, names: string) => names.split(' ').map((name) => `/${Bucket}${path}?${name}`);
  const removable = [...on('', 'tagging cors lifecycle'), ...on('/doc', 'tagging')];
  const settable = [...removable, ...on('', 'acl versioning object-lock'), ...on('/doc', 'acl retention legal-hold')];
  const version = `versionId=${VersionId}`;
  const routes = {
    GET: [...settable, ...on('', 'versions'), ...on('/doc', `attributes partNumber=1 ${version}`)],
    PUT: settable,
    DELETE: [...removable, ...on('/doc', version)],
  };
  for (const [method, paths] of Object.entries(routes))
    for (const path of paths) {
      const replies = [reader, stranger].map((key) => browser(cluster, key).signed(method, path));
      replies.push(browser(cluster).send(method, path));
      const denied = (await Promise.all(replies)).map((reply) => codeIn(reply) === 'AccessDenied');
      expect(denied, `${method} ${path}`).toEqual([method !== 'GET', true, true]);
    }
  for (const { form, post, send, presign } of [reader, stranger].map((key) => browser(cluster, key)))
    expect(
      [
        await post('/rights', form(Bucket, { key: 'new' })),
        await send('PUT', `/rights/new?${presign('PUT', '/rights/new')}`),
      ].map(codeIn),
    ).toEqual(['AccessDenied', 'AccessDenied']);
  const copy = { Bucket: 'test', Key, CopySource: `${Bucket}/${Key}?${version}` };
  expect([await codeOf(sdk(cluster, 'b1', stranger).copyObject(copy)), await keys()]).toEqual(['AccessDenied', [Key]]);

  const Retention = { Mode: 'GOVERNANCE', RetainUntilDate: new Date(Date.now() + 86_400_000) };
  await s3.putObjectRetention({ Bucket, Key, Retention });
  const [name, bypass] = [{ Bucket, Key, VersionId }, { BypassGovernanceRetention: true }];
  const entitled = sdk(cluster, 'b1', officer);
  expect([
    await codeOf(s3.deleteObject({ ...name, ...bypass })),
    (await s3.deleteObjects({ Bucket, Delete: { Objects: [{ Key, VersionId }] }, ...bypass })).Errors[0].Code,
    await codeOf(s3.putObjectRetention({ ...name, Retention: {}, ...bypass })),
    await codeOf(entitled.deleteObject(name)),
    await codeOf(entitled.deleteObject({ ...name, ...bypass })),
    await codeOf(s3.getObject(name)),
  ]).toEqual([...Array(4).fill('AccessDenied'), 'ok', 'NoSuchVersion']);
});
