import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { Etcd3 } from 'etcd3';
import { expect } from 'vitest';
import { addressesOf } from '../../dist/config/schema.js';
import { BLOCKS, OBJECTS, OLDER_BLOCKS, PART, PREFIX, RULES, SHAPE, VERSIONS } from '../fixtures/contents.js';
import { NbdClient, READ } from './nbd-client.js';
import { prepareCluster } from './real-cluster.js';
import { codeOf, contentOf, sdk } from './s3-client.js';
import { succeeds } from './volumes.js';

export const FIXTURES = join(import.meta.dirname, '..', 'fixtures');

/** Starts a saved cluster, and reads back all that it holds. */
export async function expectToOpenWhole(archive: string) {
  // The saved upload must not expire as the years pass.
  const cluster = await prepareCluster({ ...SHAPE, set: { multipartExpiry: '100y' } });
  const { piles } = cluster.operator.spec;
  const nodes = piles.flatMap((pile) => pile.nodes);

  await succeeds('tar', 'xzf', join(FIXTURES, archive), '-C', cluster.dir);
  const saved = JSON.parse(readFileSync(join(cluster.dir, 'etcd.json'), 'utf8'));
  for (const { name, etcd } of piles) {
    await cluster.start({ etcd: name });
    const client = new Etcd3({ hosts: etcd });
    for (const [key, value] of Object.entries(saved[name])) await client.put(key).value(value);
    client.close();
  }
  // Its nodes had other ports then.
  const before = JSON.parse(saved.a[`${PREFIX}record`]).committed.nodes;
  const routes = Object.fromEntries(
    nodes.flatMap((node) =>
      addressesOf(node).map(([key, address]) => [before.find(({ name }) => name === node.name)[key], address]),
    ),
  );
  writeFileSync(
    cluster.config,
    readFileSync(cluster.config, 'utf8').replace('routes: {}', `routes: ${JSON.stringify(routes)}`),
  );
  for (const { name } of piles) await cluster.start({ pile: name });
  await expect.poll(cluster.health).toBe('ok');

  const [s3, Bucket] = [sdk(cluster, 'b1'), 'bench'];
  const [{ Key, UploadId }] = (await s3.listMultipartUploads({ Bucket })).Uploads;
  await s3.completeMultipartUpload({
    Bucket,
    Key,
    UploadId,
    MultipartUpload: { Parts: (await s3.listParts({ Bucket, Key, UploadId })).Parts },
  });
  for (const [name, body] of [...OBJECTS, [Key, PART]])
    expect((await buffer((await s3.getObject({ Bucket, Key: name })).Body)).equals(body)).toBe(true);
  const disk = await NbdClient.open(cluster.node('b1').nbd, 'disk');
  for (const [offset, bytes] of BLOCKS) expect(await disk.must(READ, offset, bytes.length)).toEqual(bytes);
  expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0, unchecked: 0 });
  expect((await cluster.cli('history')).entries.map(({ reason }) => reason)).toContain('switchover b');
  if (archive === 'format-1.tar.gz') return;
  const kept = { Bucket: 'kept' };
  const { Versions, DeleteMarkers } = await s3.listObjectVersions(kept);
  const versions = Versions.reverse().map((version) => ({ ...kept, Key: version.Key, VersionId: version.VersionId }));
  expect(await Promise.all(versions.map((one) => contentOf(s3.getObject(one))))).toEqual(
    VERSIONS.map(({ Body }) => Body),
  );
  expect([
    DeleteMarkers,
    await Promise.all(versions.map((one) => codeOf(s3.deleteObject(one)))),
    await s3.getObjectTagging(versions[0]),
    await s3.getBucketLifecycleConfiguration(kept),
    (await cluster.cli('bucket list')).buckets.at(-1),
  ]).toMatchObject([
    [{ IsLatest: true }],
    ['AccessDenied', 'AccessDenied'],
    { TagSet: [{ Key: 'k', Value: 'v' }] },
    { Rules: RULES },
    { objects: 0, versions: 3, quota: { objects: 9 } },
  ]);
  const older = await NbdClient.open(cluster.node('b1').nbd, 'disk@older');
  for (const [offset, bytes] of OLDER_BLOCKS) {
    expect(await older.must(READ, offset, bytes.length)).toEqual(bytes);
    expect(await disk.must(READ, offset, bytes.length)).toEqual(BLOCKS.get(offset) ?? Buffer.alloc(bytes.length));
  }
  expect((await cluster.cli('snapshot list')).schedules).toMatchObject([{ volume: 'disk', keep: 2 }]);
  expect((await cluster.cli('volume list')).volumes).toMatchObject([{ holder: 'kept', barred: ['barred'] }]);
  await expect.poll(async () => (await cluster.cli('status')).scheduledSwitchover.missed).toContain('within 60s');
}
