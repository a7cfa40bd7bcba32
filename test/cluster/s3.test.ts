import { createHash, randomBytes } from 'node:crypto';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { paginateListObjectsV2 } from '@aws-sdk/client-s3';
import { expect, onTestFinished, test } from 'vitest';
import { folderBytes, type RealCluster, startCluster } from '../support/real-cluster.js';
import { codeOf, sdk } from '../support/s3-client.js';
import { FORM_TYPE, formBody } from '../support/s3-forms.js';

const MiB = 2 ** 20;
const Bucket = 'test';
const bytesOf = async (got) => buffer((await got).Body);

function raw(cluster: RealCluster, head: string) {
  const socket = connect({ host: '127.0.0.1', port: Number(new URL(cluster.node('a1').s3).port) });
  const seen = { socket, text: '' };
  socket
    .on('error', () => {})
    .on('data', (bytes) => (seen.text += bytes))
    .write(head.replaceAll('\n', '\r\n'));
  onTestFinished(() => void socket.destroy());
  return seen;
}

test('the SDK finds buckets, objects, conditions, copies and multipart uploads as in S3', async () => {
  const cluster = await startCluster();
  const [s3, other] = [sdk(cluster, 'a1'), sdk(cluster, 'b1')];

  const keys = ['../up', 'a b+c%', 'a/1', 'a/2', 'ctl\x01\r\n\t<&>"\'', ' é/日本語/🙂 '].sort((left, right) =>
    Buffer.from(left).compare(Buffer.from(right)),
  );
  for (const Key of keys) await s3.putObject({ Bucket, Key, Body: Key });
  for (const Key of keys) expect(String(await bytesOf(other.getObject({ Bucket, Key })))).toBe(Key);
  const listed = [];
  for await (const page of paginateListObjectsV2({ client: s3, pageSize: 2 }, { Bucket, EncodingType: 'url' }))
    listed.push(...page.Contents.map(({ Key }) => decodeURIComponent(Key)));
  expect(listed).toEqual(keys);
  expect(await s3.listObjects({ Bucket, Delimiter: '/', Marker: '../', MaxKeys: 2 })).toMatchObject({
    Contents: [{ Key: 'a b+c%' }],
    CommonPrefixes: [{ Prefix: 'a/' }],
    NextMarker: 'a/',
    IsTruncated: true,
  });
  expect(await codeOf(s3.deleteBucket({ Bucket }))).toBe('BucketNotEmpty');
  expect(
    (
      await s3.deleteObjects({
        Bucket,
        Delete: { Objects: [...keys.map((Key) => ({ Key })), { Key: 'absent', ETag: '"x"' }] },
      })
    ).Errors,
  ).toMatchObject([{ Key: 'absent', Code: 'NoSuchKey' }]);
  await s3.deleteBucket({ Bucket });
  expect([await codeOf(s3.headBucket({ Bucket })), (await s3.listBuckets()).Buckets]).toEqual([404, []]);
  // The other node still remembers the deleted one.
  await s3.createBucket({ Bucket, CreateBucketConfiguration: { LocationConstraint: 'eu-west-1' } });
  await other.putObject({ Bucket, Key: 'again', Body: 'x' });
  expect([(await s3.listObjectsV2({ Bucket })).KeyCount, await codeOf(s3.getBucketLocation({ Bucket }))]).toEqual([
    1,
    'ok',
  ]);

  const Key = 'doc';
  const described = {
    ContentType: 'text/plain',
    ContentEncoding: 'gzip',
    CacheControl: 'no-cache',
    Metadata: { mood: 'calm' },
  };
  const data = randomBytes(3 * MiB);
  const { ETag, ChecksumCRC32 } = await s3.putObject({
    Bucket,
    Key,
    Body: Readable.from([data]),
    ContentLength: data.length,
    ...described,
  });
  expect(ETag).toBe(`"${createHash('md5').update(data).digest('hex')}"`);
  expect(await other.headObject({ Bucket, Key, ChecksumMode: 'ENABLED' })).toMatchObject({
    ...described,
    ETag,
    ChecksumCRC32,
  });
  expect(await bytesOf(s3.getObject({ Bucket, Key, Range: `bytes=${MiB - 1}-${MiB}` }))).toEqual(
    data.subarray(MiB - 1, MiB + 1),
  );
  const [past, future] = [new Date(0), new Date(Date.now() + 60_000)];
  const reads = [
    { IfMatch: ETag, IfUnmodifiedSince: past },
    { IfMatch: '"x"' },
    { IfNoneMatch: ETag },
    { IfModifiedSince: future },
    { IfUnmodifiedSince: past },
    { Range: 'bytes=99999999-' },
  ];
  expect(await Promise.all(reads.map((read) => codeOf(s3.headObject({ Bucket, Key, ...read }))))).toEqual([
    'ok',
    412,
    304,
    304,
    412,
    416,
  ]);

  const rivals = await Promise.all(
    [s3, other, s3, other].map((client, index) =>
      codeOf(client.putObject({ Bucket, Key: 'lock', Body: `${index}`, IfNoneMatch: '*' })),
    ),
  );
  expect(rivals.toSorted()).toEqual(['PreconditionFailed', 'PreconditionFailed', 'PreconditionFailed', 'ok']);
  const lock = await s3.headObject({ Bucket, Key: 'lock' });
  const swap = (name: string) => codeOf(s3.putObject({ Bucket, Key: name, Body: 'new', IfMatch: lock.ETag }));
  expect([await swap('lock'), await swap('lock'), await swap('absent')]).toEqual([
    'ok',
    'PreconditionFailed',
    'NoSuchKey',
  ]);

  const CopySource = `${Bucket}/${Key}`;
  await other.copyObject({ Bucket, Key: 'copy', CopySource });
  await s3.copyObject({ Bucket, Key, CopySource, MetadataDirective: 'REPLACE', Metadata: { mood: 'new' } });
  expect([await s3.headObject({ Bucket, Key: 'copy' }), await s3.headObject({ Bucket, Key })]).toMatchObject([
    { ...described, ETag },
    { Metadata: { mood: 'new' }, ETag },
  ]);

  for (const [ChecksumAlgorithm, ChecksumType] of [['CRC64NVME'], ['CRC32C', 'FULL_OBJECT'], ['SHA256']]) {
    const [name, field] = [{ Bucket, Key: 'big' }, `Checksum${ChecksumAlgorithm}`];
    const upload = {
      ...name,
      UploadId: (await s3.createMultipartUpload({ ...name, ...described, ChecksumAlgorithm, ChecksumType })).UploadId,
    };
    const first = randomBytes(5 * MiB);
    for (const [PartNumber, Body] of [
      [1, 'replaced'],
      [1, first],
      [2, 'unused'],
    ])
      await other.uploadPart({ ...upload, PartNumber, Body, ChecksumAlgorithm });
    await s3.uploadPartCopy({ ...upload, PartNumber: 7, CopySource, CopySourceRange: 'bytes=5-1500000' });
    const { Parts } = await s3.listParts(upload);
    expect((await s3.listMultipartUploads({ Bucket })).Uploads).toMatchObject([
      { Key: 'big', UploadId: upload.UploadId },
    ]);
    const complete = (Parts, more = {}) =>
      s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts }, ...more });
    const wrong = [[Parts[2], Parts[0]], Parts, [{ ...Parts[0], ETag: '"0"' }]];
    expect(await Promise.all(wrong.map((parts) => codeOf(complete(parts))))).toEqual([
      'InvalidPartOrder',
      'EntityTooSmall',
      'InvalidPart',
    ]);
    const [done] = await Promise.all([0, 1].map(() => complete([Parts[0], Parts[2]])));
    expect(await codeOf(complete([Parts[0], Parts[2]], { UploadId: 'another' }))).toBe('NoSuchUpload');
    expect([done.ETag, (await complete([Parts[0], Parts[2]])).ETag]).toEqual([
      expect.stringMatching(/-2"$/),
      done.ETag,
    ]);
    const whole = Buffer.concat([first, data.subarray(5, 1_500_001)]);
    const got = await other.getObject(name);
    expect([(await bytesOf(got)).equals(whole), got]).toMatchObject([true, { ...described, [field]: done[field] }]);
    const plain = await s3.putObject({ Bucket, Key: 'plain', Body: whole, ChecksumAlgorithm });
    expect(done[field]).toEqual(ChecksumAlgorithm === 'SHA256' ? expect.stringMatching(/=-2$/) : plain[field]);
  }

  const refused = [
    s3.copyObject({ Bucket, Key, CopySource }),
    s3.copyObject({ Bucket, Key: 'copy', CopySource, CopySourceIfNoneMatch: ETag }),
    s3.putObject({ Bucket, Key, Body: 'x', ChecksumCRC32: 'AAAAAA==' }),
    s3.uploadPart({ Bucket, Key, UploadId: 'absent', PartNumber: 1, Body: 'x' }),
    s3.putObject({ Bucket, Key, Body: 'x', Metadata: { big: 'x'.repeat(9000) } }),
    s3.getObject({ Bucket, Key, VersionId: '1' }),
    s3.putObject({ Bucket, Key, Body: 'x', ACL: 'public-read' }),
    s3.deleteBucketPolicy({ Bucket }),
  ];
  expect(await Promise.all(refused.map(codeOf))).toEqual([
    'InvalidRequest',
    'PreconditionFailed',
    'BadDigest',
    'NoSuchUpload',
    'MetadataTooLarge',
    'InvalidArgument',
    'NotImplemented',
    'NotImplemented',
  ]);
  await cluster.kill({ node: 'a1' });
  await cluster.start({ node: 'a1' });
  expect((await bytesOf(other.getObject({ Bucket, Key }))).equals(data)).toBe(true);
  expect(await cluster.cli(`get test/big ${cluster.dir}/big`)).toMatchObject({ objects: 1 });
});

test('cut, aborted and abandoned uploads leave nothing, and slow or greedy clients are turned away', async () => {
  const cluster = await startCluster({ set: { clientTimeout: '3s', multipartExpiry: '3s', capacity: '256MiB' } });
  const s3 = sdk(cluster, 'a1');
  const put = (path: string, more: string) => raw(cluster, `PUT ${path} HTTP/1.1\nHost: x\n${more}\n\n`);
  const used = () => Math.max(...['a1', 'b1'].map((name) => folderBytes(cluster.node(name).dataDir)));

  const cut = put('/test/cut', `Content-Length: ${99 * MiB}\nExpect: 100-continue`);
  await expect.poll(() => cut.text).toContain('100 Continue');
  cut.socket.write(randomBytes(30 * MiB));
  await expect.poll(used).toBeGreaterThan(25 * MiB);
  cut.socket.destroy();
  const form = raw(
    cluster,
    `POST /test HTTP/1.1\nHost: x\nContent-Type: ${FORM_TYPE}\nContent-Length: ${99 * MiB}\n\n`,
  );
  form.socket.end(formBody({ key: 'form' }, randomBytes(20 * MiB)));
  for (const Key of ['aborted', 'abandoned']) {
    const upload = { Bucket, Key, UploadId: (await s3.createMultipartUpload({ Bucket, Key })).UploadId };
    await s3.uploadPart({ ...upload, PartNumber: 1, Body: randomBytes(20 * MiB) });
    if (Key === 'aborted') await s3.abortMultipartUpload(upload);
  }
  await expect.poll(used).toBeLessThan(12 * MiB);
  expect([(await s3.listObjectsV2({ Bucket })).KeyCount, (await s3.listMultipartUploads({ Bucket })).Uploads]).toEqual([
    0,
    undefined,
  ]);

  for (const [client, answer] of [
    [put('/absent/key', 'Content-Length: 5\nExpect: 100-continue'), 'NoSuchBucket'],
    [put('/test/key', `Content-Length: ${6 * 2 ** 30}\nExpect: 100-continue`), 'EntityTooLarge'],
    [raw(cluster, `POST /test?delete HTTP/1.1\nHost: x\nContent-Length: ${5 * MiB}\n\n`), 'MaxMessageLengthExceeded'],
    [put('/test/key', 'X: no length'), 'MissingContentLength'],
    [put('/test/key', `X: ${'x'.repeat(40_000)}`), '431'],
    [raw(cluster, 'GET /test HTTP/1.1\nHost: never ends'), '408'],
  ] as const) {
    await expect.poll(() => client.text).toContain(answer);
    expect(client.text).not.toContain('100 Continue');
  }

  const stalled = Array.from({ length: 200 }, (_, index) => put(`/test/${index}`, `Content-Length: ${9 * MiB}`));
  await expect.poll(() => stalled.filter(({ text }) => text.includes('SlowDown')).length).toBeGreaterThan(0);
  await expect.poll(() => stalled.every(({ text, socket }) => text || socket.destroyed)).toBe(true);
  await s3.putObject({ Bucket, Key: 'after', Body: randomBytes(9 * MiB) });

  const pipelining = raw(cluster, 'GET /test/after HTTP/1.1\nHost: x\n\n'.repeat(20));
  await expect.poll(() => pipelining.text.length, { interval: 1 }).toBeGreaterThan(0);
  pipelining.socket.destroy();
  // It ends only once it holds no request.
  await cluster.signal({ node: 'a1' }, 'SIGTERM');
  await expect.poll(async () => (await cluster.cli('dev status')).piles[0].nodes[0].pid).toBeNull();
});
