import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { runHere, sharedCluster } from '../support/real-cluster.js';
import { codeOf, contentOf, refusalOf, sdk } from '../support/s3-client.js';

const [MiB, DAY_MS] = [2 ** 20, 86_400_000];
const Key = 'doc';
const shared = sharedCluster();

const inDays = (days: number) => new Date(1000 * Math.floor(Date.now() / 1000) + days * DAY_MS);
const retained = (mode: string, days = 1) => ({ ObjectLockMode: mode, ObjectLockRetainUntilDate: inDays(days) });

/** A new bucket, and the calls that most tests make on it. They go to the node that is not the primary. */
async function bucketOf(Bucket: string, options = {}) {
  const cluster = await shared();
  const s3 = sdk(cluster, 'b1');
  await s3.createBucket({ Bucket, ...options });
  return {
    cluster,
    s3,
    Bucket,
    setVersioning: (Status: string) => s3.putBucketVersioning({ Bucket, VersioningConfiguration: { Status } }),
    setRules: (...rules: object[]) =>
      s3.putBucketLifecycleConfiguration({
        Bucket,
        LifecycleConfiguration: { Rules: rules.map((rule) => ({ Status: 'Enabled', ...rule })) },
      }),
    put: async (Body: string | Buffer, more = {}) => (await s3.putObject({ Bucket, Key, Body, ...more })).VersionId,
    get: (VersionId?: string) => contentOf(s3.getObject({ Bucket, Key, VersionId })),
    erase: (VersionId?: string, more = {}) => codeOf(s3.deleteObject({ Bucket, Key, VersionId, ...more })),
    /** The keys of the versions, and those of the delete markers. */
    async keys() {
      const { Versions = [], DeleteMarkers = [] } = await s3.listObjectVersions({ Bucket });
      return [Versions, DeleteMarkers].map((entries) => entries.map((entry) => entry.Key).join(' '));
    },
  };
}

test('versions, delete markers and the null version behave as in S3', async () => {
  const { s3, Bucket, setVersioning, put, get, erase, keys } = await bucketOf('versions');
  const status = async () => (await s3.getBucketVersioning({ Bucket })).Status;
  const ids = async () => (await s3.listObjectVersions({ Bucket, Prefix: Key })).Versions.map((one) => one.VersionId);
  expect([await status(), await put('plain'), await get('null'), await ids()]).toEqual([
    undefined,
    undefined,
    'plain',
    ['null'],
  ]);

  await setVersioning('Enabled');
  const [one, two] = [await put('one'), await put('two'.repeat(MiB))];
  expect([await status(), one, await ids()]).toEqual([
    'Enabled',
    expect.stringMatching(/^[0-9a-f]{14}$/),
    [two, one, 'null'],
  ]);
  const marker = await s3.deleteObject({ Bucket, Key });
  const marked = { 'x-amz-delete-marker': 'true', 'x-amz-version-id': marker.VersionId };
  expect([
    marker,
    await refusalOf(get()),
    await refusalOf(get(marker.VersionId)),
    await refusalOf(s3.headObject({ Bucket, Key, VersionId: marker.VersionId })),
    await refusalOf(get('00000000000001')),
    await s3.listObjectsV2({ Bucket }),
    await s3.headObject({ Bucket, Key, VersionId: one }),
  ]).toMatchObject([
    { DeleteMarker: true },
    { Code: 'NoSuchKey', headers: marked },
    { Code: 'MethodNotAllowed', headers: { ...marked, allow: 'DELETE' } },
    { status: 405, headers: { ...marked, 'last-modified': expect.any(String) } },
    { Code: 'NoSuchVersion', Key, VersionId: '00000000000001' },
    { KeyCount: 0 },
    { VersionId: one, ContentLength: 3 },
  ]);
  expect([await get('null'), await get(one), (await get(two)).length]).toEqual(['plain', 'one', 3 * MiB]);

  const source = (id?: string) => ({ CopySource: `${Bucket}/${Key}${id ? `?versionId=${id}` : ''}` });
  const copy = (id?: string) => s3.copyObject({ Bucket, Key, ...source(id) });
  expect([await codeOf(copy(marker.VersionId)), await codeOf(s3.deleteBucket({ Bucket }))]).toEqual([
    'InvalidRequest',
    'BucketNotEmpty',
  ]);
  const restored = await copy(one);
  expect([restored.CopySourceVersionId, await get()]).toEqual([one, 'one']);
  const upload = { Bucket, Key, UploadId: (await s3.createMultipartUpload({ Bucket, Key })).UploadId };
  const part = await s3.uploadPartCopy({ ...upload, PartNumber: 1, ...source('null') });
  const Parts = [{ PartNumber: 1, ETag: part.CopyPartResult.ETag }];
  const completed = await s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts } });
  expect([part.CopySourceVersionId, await get(completed.VersionId)]).toEqual(['null', 'plain']);

  const named = [completed.VersionId, restored.VersionId, marker.VersionId].map((VersionId) => ({ Key, VersionId }));
  const Objects = [...named, { Key: 'never' }, { Key, VersionId: 'odd' }];
  const { Deleted, Errors } = await s3.deleteObjects({ Bucket, Delete: { Objects } });
  expect([Deleted, Errors]).toMatchObject([
    [
      named[0],
      named[1],
      { ...named[2], DeleteMarker: true, DeleteMarkerVersionId: marker.VersionId },
      { Key: 'never', DeleteMarker: true, DeleteMarkerVersionId: expect.any(String) },
    ],
    [{ Key, VersionId: 'odd', Code: 'InvalidArgument' }],
  ]);
  expect([await erase(two), await erase(two), await get()]).toEqual(['ok', 'ok', 'one']);

  await setVersioning('Suspended');
  await put('first');
  await put('second');
  expect([await status(), await ids(), await get('null')]).toEqual(['Suspended', ['null', one], 'second']);
  expect(await s3.deleteObject({ Bucket, Key })).toMatchObject({ DeleteMarker: true, VersionId: 'null' });
  expect(await keys()).toEqual(['doc', 'doc never']);
  expect([await erase('null'), await get()]).toEqual(['ok', 'one']);
});

test('versions are listed in pages of any size, also while each page is deleted', async () => {
  const { s3, Bucket, setVersioning, put, keys } = await bucketOf('pages');
  const names = ['a b+%<&>', 'dir/1', 'dir/2', 'é\x01'];
  const made = new Map(names.map((name) => [name, ['null']]));
  for (const name of names) await put('x', { Key: name });
  await setVersioning('Enabled');
  for (const [name, ids] of made)
    for (const call of ['putObject', 'deleteObject', 'putObject'])
      ids.unshift((await s3[call]({ Bucket, Key: name, Body: 'x' })).VersionId);

  async function list(options: object, onPage?: (entries: object[]) => Promise<void>) {
    const found: string[] = [];
    for (let page = { IsTruncated: true }; page.IsTruncated;) {
      page = await s3.listObjectVersions({
        Bucket,
        EncodingType: 'url',
        KeyMarker: decodeURIComponent(page.NextKeyMarker ?? ''),
        VersionIdMarker: page.NextVersionIdMarker,
        ...options,
      });
      const entries = [...(page.Versions ?? []), ...(page.DeleteMarkers ?? [])].map((entry) => ({
        ...entry,
        Key: decodeURIComponent(entry.Key),
      }));
      found.push(...entries.map((entry) => `${entry.Key} ${entry.VersionId} ${entry.IsLatest}`));
      found.push(...(page.CommonPrefixes ?? []).map(({ Prefix }) => Prefix));
      await onPage?.(entries);
    }
    return found;
  }
  const all = [...made].flatMap(([name, ids]) => ids.map((id, index) => `${name} ${id} ${index === 0}`));
  expect(await list({ MaxKeys: 1 })).toEqual(all);
  expect(await list({ MaxKeys: 1, Delimiter: '/' })).toEqual([...all.slice(0, 4), 'dir/', ...all.slice(12)]);
  expect((await list({ MaxKeys: 3, Prefix: 'dir/' })).sort()).toEqual(all.slice(4, 12).sort());
  const deleted = await list({ MaxKeys: 3 }, async (entries) => {
    const Objects = entries.map((entry) => ({ Key: entry.Key, VersionId: entry.VersionId }));
    await s3.deleteObjects({ Bucket, Delete: { Objects } });
  });
  expect([deleted.length, await keys()]).toEqual([all.length, ['', '']]);
});

test('a locked version cannot be deleted, nor its retention cut, and only governance yields to a bypass', async () => {
  const { cluster, s3, Bucket, setVersioning, put, get, erase } = await bucketOf('locks');
  const bypass = { BypassGovernanceRetention: true };
  const setLock = (DefaultRetention?: object) =>
    s3.putObjectLockConfiguration({
      Bucket,
      ObjectLockConfiguration: { ObjectLockEnabled: 'Enabled', Rule: DefaultRetention && { DefaultRetention } },
    });
  const retain = (VersionId: string, Mode?: string, days?: number, more = {}) =>
    codeOf(
      s3.putObjectRetention({
        Bucket,
        Key,
        VersionId,
        Retention: { Mode, RetainUntilDate: days && inDays(days) },
        ...more,
      }),
    );
  const hold = (VersionId: string, Status: string) =>
    codeOf(s3.putObjectLegalHold({ Bucket, Key, VersionId, LegalHold: { Status } }));
  await put('before');
  expect([
    await codeOf(s3.getObjectLockConfiguration({ Bucket })),
    await codeOf(setLock()),
    await codeOf(s3.createBucket({ Bucket, ObjectLockEnabledForBucket: true })),
    await codeOf(put('x', retained('COMPLIANCE'))),
    await codeOf(s3.getObjectRetention({ Bucket, Key })),
    await hold('null', 'ON'),
  ]).toEqual([
    'ObjectLockConfigurationNotFoundError',
    'InvalidBucketState',
    'BucketAlreadyOwnedByYou',
    ...Array(3).fill('InvalidRequest'),
  ]);
  await setVersioning('Enabled');
  await setLock();
  expect([
    await codeOf(setVersioning('Suspended')),
    await codeOf(s3.getObjectLegalHold({ Bucket, Key })),
    await codeOf(put('x', retained('COMPLIANCE', -1))),
    await codeOf(put('x', { ObjectLockMode: 'COMPLIANCE' })),
  ]).toEqual(['InvalidBucketState', 'NoSuchObjectLockConfiguration', 'InvalidArgument', 'InvalidArgument']);

  const governed = await put('governed', retained('GOVERNANCE', 2));
  expect([
    await erase(governed),
    await retain(governed, 'GOVERNANCE', 1),
    await retain(governed, 'COMPLIANCE', 3),
    await retain(governed),
  ]).toEqual(Array(4).fill('AccessDenied'));
  expect([
    await retain(governed, 'GOVERNANCE', 3),
    await retain(governed, 'GOVERNANCE', 1, bypass),
    await hold(governed, 'ON'),
    (await s3.getObjectLegalHold({ Bucket, Key })).LegalHold.Status,
    await erase(governed, bypass),
    (await cluster.cli(`bucket delete ${Bucket} --force --yes`, 3)).error.message,
    await hold(governed, 'OFF'),
    await erase(governed, bypass),
    await get(),
  ]).toEqual(['ok', 'ok', 'ok', 'ON', 'AccessDenied', expect.stringContaining('locked'), 'ok', 'ok', 'before']);

  await setLock({ Mode: 'COMPLIANCE', Days: 2 });
  expect((await s3.getObjectLockConfiguration({ Bucket })).ObjectLockConfiguration).toEqual({
    ObjectLockEnabled: 'Enabled',
    Rule: { DefaultRetention: { Mode: 'COMPLIANCE', Days: 2 } },
  });
  const kept = await put('kept');
  const head = await s3.headObject({ Bucket, Key });
  const { Retention } = await s3.getObjectRetention({ Bucket, Key });
  expect(Retention).toEqual({ Mode: head.ObjectLockMode, RetainUntilDate: head.ObjectLockRetainUntilDate });
  expect([Retention.Mode, Math.floor((Retention.RetainUntilDate - head.LastModified) / 1000)]).toEqual([
    'COMPLIANCE',
    (2 * DAY_MS) / 1000,
  ]);
  await setLock();
  const Delete = { Objects: [{ Key, VersionId: kept }] };
  expect([
    await erase(kept, bypass),
    (await s3.deleteObjects({ Bucket, Delete, ...bypass })).Errors[0].Code,
    await retain(kept, 'COMPLIANCE', 1, bypass),
    await retain(kept, 'GOVERNANCE', 9, bypass),
    await retain(kept, undefined, undefined, bypass),
  ]).toEqual(Array(5).fill('AccessDenied'));
  expect([await retain(kept, 'COMPLIANCE', 9), await erase(), await get(kept)]).toEqual(['ok', 'ok', 'kept']);
  expect((await cluster.cli(`bucket delete ${Bucket} --force --yes`, 3)).error.message).toContain(kept);

  // A copy and a multipart upload have the locks that they ask for, and not those of a source.
  const [CopySource, labels] = [
    `${Bucket}/${Key}?versionId=${kept}`,
    { ...retained('GOVERNANCE'), ObjectLockLegalHoldStatus: 'ON' },
  ];
  await s3.copyObject({ Bucket, Key: 'locked', CopySource, ...labels });
  await s3.copyObject({ Bucket, Key: 'free', CopySource });
  const upload = { Bucket, Key, UploadId: (await s3.createMultipartUpload({ Bucket, Key, ...labels })).UploadId };
  const { ETag } = await s3.uploadPart({ ...upload, PartNumber: 1, Body: 'x' });
  await s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts: [{ PartNumber: 1, ETag }] } });
  const [copied, completed, free] = await Promise.all(
    ['locked', Key, 'free'].map((name) => s3.headObject({ Bucket, Key: name })),
  );
  expect([copied, completed, free.ObjectLockMode]).toMatchObject([labels, labels, undefined]);
});

test('objects and buckets have tags, and a rule expires what has its prefix, size and tags', async () => {
  const { s3, Bucket, setRules, put, keys } = await bucketOf('rules');
  const TagSet = [{ Key: 'a <b> & "c"', Value: "]]> é 🙂 '" }];
  const Tagging = String(new URLSearchParams(TagSet.map((tag) => [tag.Key, tag.Value])));
  const tagsOf = async (name: string) => (await s3.getObjectTagging({ Bucket, Key: name })).TagSet;
  await s3.putBucketTagging({ Bucket, Tagging: { TagSet } });
  expect((await s3.getBucketTagging({ Bucket })).TagSet).toEqual(TagSet);
  await s3.deleteBucketTagging({ Bucket });
  expect(await codeOf(s3.getBucketTagging({ Bucket }))).toBe('NoSuchTagSet');

  for (const [name, body] of Object.entries({ doc: 'abc', 'log/put': 'abc', 'log/small': 'a', 'log/large': 'abcde' }))
    await put(body, { Key: name, Tagging });
  const copy = (name: string, more = {}) => s3.copyObject({ Bucket, Key: name, CopySource: `${Bucket}/doc`, ...more });
  await copy('log/copied');
  await copy('log/other', { TaggingDirective: 'REPLACE', Tagging: 'k=v' });
  await copy('log/bare');
  await s3.deleteObjectTagging({ Bucket, Key: 'log/bare' });
  expect([
    await Promise.all(['log/copied', 'log/other', 'log/bare'].map(tagsOf)),
    (await s3.getObject({ Bucket, Key })).TagCount,
    await codeOf(put('x', { Tagging: 'k=1&k=2' })),
    await codeOf(s3.putObjectTagging({ Bucket, Key: 'absent', Tagging: { TagSet } })),
  ]).toEqual([[TagSet, [{ Key: 'k', Value: 'v' }], []], 1, 'InvalidTag', 'NoSuchKey']);

  const past = { Date: new Date('2020-01-01') };
  const And = { Prefix: 'log/', Tags: TagSet, ObjectSizeGreaterThan: 1, ObjectSizeLessThan: 5 };
  const Rules = [
    { ID: 'logs', Status: 'Enabled', Filter: { And }, Expiration: past },
    { ID: 'off', Status: 'Disabled', Filter: { Prefix: '' }, Expiration: past },
    { ID: '"<é>", x', Status: 'Enabled', Prefix: 'doc', Expiration: { Date: new Date('2100-01-01') } },
  ];
  await setRules(...Rules);
  expect((await s3.getBucketLifecycleConfiguration({ Bucket })).Rules).toEqual(Rules);
  const expiration = `expiry-date="Fri, 01 Jan 2100 00:00:00 GMT", rule-id="${encodeURIComponent(Rules[2].ID)}"`;
  expect([await s3.headObject({ Bucket, Key }), await s3.putObject({ Bucket, Key, Body: 'x' })]).toMatchObject(
    Array(2).fill({ Expiration: expiration }),
  );
  await s3.putObjectTagging({ Bucket, Key: 'log/other', Tagging: { TagSet } });
  await expect.poll(keys).toEqual(['doc log/bare log/large log/small', '']);
  await s3.deleteBucketLifecycle({ Bucket });
  expect(await codeOf(s3.getBucketLifecycleConfiguration({ Bucket }))).toBe('NoSuchLifecycleConfiguration');
});

test('a quota counts versions and parts, and usage shows in the list and the metrics', async () => {
  const { cluster, s3, Bucket, setVersioning, put, erase } = await bucketOf('limited');
  await setVersioning('Enabled');
  await cluster.cli(`bucket quota ${Bucket} --size 4MiB --objects 9`);
  const [old] = [await put(randomBytes(MiB)), await put(randomBytes(MiB))];
  const upload = { Bucket, Key, UploadId: (await s3.createMultipartUpload({ Bucket, Key })).UploadId };
  const putPart = (PartNumber: number) =>
    codeOf(s3.uploadPart({ ...upload, PartNumber, Body: randomBytes(1.5 * MiB) }));
  expect([await putPart(1), await putPart(2), await refusalOf(put(randomBytes(9 * MiB)))]).toMatchObject([
    'ok',
    'QuotaExceeded',
    { Code: 'QuotaExceeded', status: 403 },
  ]);

  const usage = { objects: 1, versions: 2, bytes: 2 * MiB };
  expect((await cluster.cli('bucket list')).buckets).toContainEqual(
    expect.objectContaining({ name: Bucket, ...usage, uploadBytes: 1.5 * MiB, quota: { bytes: 4 * MiB, objects: 9 } }),
  );
  expect((await runHere(['bucket', 'list', '--config', cluster.config])).stdout).toContain(
    'limited  1 object in 2 versions, 2 MiB, 1.5 MiB in unfinished uploads, quota 4 MiB and 9 objects',
  );
  const metrics = String((await cluster.admin('a1', '/metrics')).body).matchAll(
    /^pilebridge_bucket_(\w+)\{.*"limited".*\} (\d+)$/gm,
  );
  expect(Object.fromEntries([...metrics].map(([, name, value]) => [name, Number(value)]))).toEqual({
    ...usage,
    upload_bytes: 1.5 * MiB,
    quota_bytes: 4 * MiB,
    quota_objects: 9,
  });

  await s3.abortMultipartUpload(upload);
  await cluster.cli(`bucket quota ${Bucket} --objects 3`);
  const rivals = await Promise.all(['a', 'b', 'c'].map((name) => codeOf(put('x', { Key: name }))));
  expect(rivals.sort()).toEqual(['QuotaExceeded', 'QuotaExceeded', 'ok']);
  expect([await erase(), await erase(old), await codeOf(put('x'))]).toEqual(['ok', 'ok', 'QuotaExceeded']);
  await cluster.cli(`bucket quota ${Bucket} --off`);
  expect(await codeOf(put('x'))).toBe('ok');
});

test('deleting a bucket logs no warning', async () => {
  const { cluster, s3, Bucket, put, erase } = await bucketOf('emptied');
  const warnings = () =>
    ['a1', 'b1'].flatMap(
      (name) => readFileSync(join(cluster.dir, 'logs', `${name}.log`), 'utf8').match(/.*"warn".*tablet.*/g) ?? [],
    );
  const before = warnings();
  // The deletion races with the collection of the object's blobs.
  for (let round = 0; round < 8; round++) {
    await s3.createBucket({ Bucket });
    await put(randomBytes(2 * MiB));
    await erase();
    await s3.deleteBucket({ Bucket });
  }
  await s3.createBucket({ Bucket: 'erased', ObjectLockEnabledForBucket: true });
  await put('unlocked', { Bucket: 'erased' });
  await cluster.cli('bucket delete erased --force --yes');
  await expect
    .poll(async () => (await cluster.report('a1')).tablets.filter(({ name }) => /emptied|erased/.test(name)))
    .toEqual([]);
  expect(warnings()).toEqual(before);
});

test('versions and locks made while a pile is away survive its rejoin, and then the loss of the other', async () => {
  const { cluster, s3, Bucket, get, erase } = await bucketOf('away', { ObjectLockEnabledForBucket: true });
  const a = sdk(cluster, 'a1');
  const put = async (Body: string, more = {}) => (await a.putObject({ Bucket, Key, Body, ...more })).VersionId;
  const [held, erased] = [await put('held'), await put('erased')];
  await cluster.kill({ pile: 'b' });
  await cluster.cli('failover --pile b --yes');
  const DefaultRetention = { Mode: 'COMPLIANCE', Years: 1 };
  const ObjectLockConfiguration = { ObjectLockEnabled: 'Enabled', Rule: { DefaultRetention } };
  await a.putObjectLockConfiguration({ Bucket, ObjectLockConfiguration });
  await a.putObjectLegalHold({ Bucket, Key, VersionId: held, LegalHold: { Status: 'ON' } });
  await a.deleteObject({ Bucket, Key, VersionId: erased });
  const large = randomBytes(MiB).toString('hex');
  const [kept, governed] = [await put(large), await put('governed', { ...retained('GOVERNANCE'), Tagging: 'k=v' })];
  await a.deleteObject({ Bucket, Key });
  const { Versions, DeleteMarkers } = await a.listObjectVersions({ Bucket });

  await cluster.start({ pile: 'b' });
  await cluster.cli('rejoin --pile b --yes');
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  expect(Versions.map(({ VersionId }) => VersionId)).toEqual([governed, kept, held]);
  expect([
    await s3.listObjectVersions({ Bucket }),
    await s3.getObjectLockConfiguration({ Bucket }),
    await s3.getObjectTagging({ Bucket, Key, VersionId: governed }),
  ]).toMatchObject([{ Versions, DeleteMarkers }, { ObjectLockConfiguration }, { TagSet: [{ Key: 'k', Value: 'v' }] }]);
  expect([await get(held), (await get(kept)) === large, await get(governed)]).toEqual(['held', true, 'governed']);
  expect(await Promise.all([held, kept, governed].map((id) => erase(id)))).toEqual(Array(3).fill('AccessDenied'));
});

// It comes last, since it leaves the primary's clock ahead.
test("as the primary's clock goes on, retentions end, and rules take all that is due but not locked", async () => {
  const { cluster, s3, Bucket, setRules, put, erase, keys } = await bucketOf('days', {
    ObjectLockEnabledForBucket: true,
  });
  const oldOnes = (NewerNoncurrentVersions?: number) => ({
    NoncurrentVersionExpiration: { NoncurrentDays: 1, NewerNoncurrentVersions },
  });
  await setRules(
    { Filter: { Prefix: 'current' }, Expiration: { Days: 1 } },
    { Filter: { Prefix: 'later' }, Expiration: { Days: 5 } },
    { Filter: { Prefix: 'old' }, ...oldOnes(), Expiration: { ExpiredObjectDeleteMarker: true } },
    { Filter: { Prefix: 'some' }, ...oldOnes(1) },
    { Filter: { Prefix: 'left' }, AbortIncompleteMultipartUpload: { DaysAfterInitiation: 1 } },
  );
  const ending = await put('x', retained('COMPLIANCE'));
  await put('x', { Key: 'old-retained', ...retained('GOVERNANCE', 9) });
  await put('x', { Key: 'old-held', ObjectLockLegalHoldStatus: 'ON' });
  for (const name of ['current', 'later', 'old', 'some', 'some', 'some']) await put('x', { Key: name });
  for (const name of ['old', 'old-held', 'old-retained']) await erase(undefined, { Key: name });
  for (const name of ['left', 'open']) await s3.createMultipartUpload({ Bucket, Key: name });
  expect(await erase(ending)).toBe('AccessDenied');

  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv('NODE_OPTIONS', `--import ${new URL('../support/shifted-clock.js', import.meta.url)}`);
  vi.stubEnv('DAYS_AHEAD', '3');
  await cluster.kill({ node: 'a1' });
  await cluster.start({ node: 'a1' });
  expect(await erase(ending)).toBe('ok');
  await expect.poll(keys).toEqual(['current later old-held old-retained some some', 'current old-held old-retained']);
  await expect.poll(async () => (await s3.listMultipartUploads({ Bucket })).Uploads).toMatchObject([{ Key: 'open' }]);
});
