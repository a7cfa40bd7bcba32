import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { backUpNode, Written } from '../support/backups.js';
import { NbdClient } from '../support/nbd-client.js';
import { exec } from '../support/programs.js';
import { scratch, startCluster, Workload } from '../support/real-cluster.js';
import { healthy, nodeStatus } from '../support/redundancy.js';
import { buildRelease } from '../support/release.js';
import { codeOf, contentOf, sdk } from '../support/s3-client.js';
import { checksumOf, filesOf } from '../support/snapshots.js';
import { underFio, uriOf } from '../support/volumes.js';

const RELEASE = buildRelease();
const Bucket = 'aged';
/** With 7 KB of metadata each, they make several tables. */
const AGED = Array.from({ length: 400 }, (_, number) => String(number).padStart(3, '0'));
const versioned = { Bucket, VersioningConfiguration: { Status: 'Enabled' } };

async function startRelease(flags: string[] = []) {
  const dir = scratch();
  const old = async (line: string, code = 0) => {
    const args = [RELEASE, ...line.split(' '), ...(line.startsWith('dev ') ? ['--dir', dir] : [])];
    const result = await exec(process.execPath, args, { ...process.env, PILEBRIDGE_CONFIG: `${dir}/cluster.yaml` });
    expect(result.code, `${line}\n${result.output}`).toBe(code);
    return result.output;
  };
  await old(['dev up', ...flags].join(' '));
  const cluster = await startCluster({}, dir);
  await old('volume create disk --size 1GiB');
  await old('volume create busy --size 1GiB');
  const written = new Written(cluster);
  await written.put('a1');
  await written.write('a1');

  /** As `systemctl restart` after an install. */
  async function upgrade(pile: string) {
    for (const { name: node } of cluster.piles.find(({ name }) => name === pile).nodes) {
      await cluster.signal({ node }, 'SIGTERM');
      await expect.poll(() => cluster.admin(node, '/report').catch(() => 'gone')).toBe('gone');
      await cluster.kill({ node });
      await cluster.start({ node });
    }
  }
  return { cluster, old, written, upgrade };
}

test.each([[[]], [['--redundancy', 'mirror-3']]])(
  'the release is upgraded as the guide says, and no request fails %j',
  async (flags) => {
    const { cluster, old, written, upgrade } = await startRelease(flags);
    const guide = readFileSync('docs/operating/deployment.md', 'utf8').split('## Upgrade')[1].split('\n## ')[0];
    const hosts = [...guide.matchAll(/```sh\n# On host (\w)\n([^`]+)```/g)];
    expect(hosts.map(([, host]) => host)).toEqual(['B', 'A']);
    const workload = new Workload(cluster);
    const s3 = sdk(cluster, 'b1');
    await s3.createBucket({ Bucket });
    await Promise.all(
      AGED.map((Key) => s3.putObject({ Bucket, Key, Body: Key, Metadata: { note: 'm'.repeat(7000) } })),
    );
    const versionKeys = async () => {
      const first = await s3.listObjectVersions({ Bucket, MaxKeys: 300 });
      const next = { KeyMarker: first.NextKeyMarker, VersionIdMarker: first.NextVersionIdMarker };
      return [first, await s3.listObjectVersions({ Bucket, ...next })].flatMap(({ Versions }) =>
        Versions.map(({ Key }) => Key),
      );
    };
    const underLoad = async (node: string, work: () => Promise<unknown>) => {
      await workload.start(node);
      await underFio(uriOf(cluster, node, 'busy'), work);
      await workload.stop();
    };

    for (const [, host, script] of hosts) {
      const pile = host.toLowerCase();
      await underLoad(pile === 'a' ? 'b1' : 'a1', async () => {
        let command: (line: string) => Promise<unknown> = old;
        for (const line of script.trim().split('\n')) {
          if (line.startsWith('npm install')) command = cluster.cli;
          else if (line.startsWith('systemctl restart')) await upgrade(pile);
          else await command(/pilebridge ([^;]+)/.exec(line)[1]);
        }
      });
      if (pile === 'a') break;

      // An upgrade may stay half done: either release leads, and each rejoins the other.
      const { format, piles } = await cluster.cli('status --check');
      expect(format).toEqual({ level: 1, waitingFor: cluster.piles[0].nodes.map(({ name }) => name) });
      expect(piles.map(({ nodes: [{ release, store }] }) => `${release} ${store}`)).toEqual([
        '0.1.0 sound',
        '0.2.0 sound',
      ]);
      const needsUpgrade = [
        `volume attach disk --socket ${cluster.dir}/nbd`,
        'volume detach disk --yes',
        'snapshot create disk --name early',
        'bucket quota aged --size 1GiB',
        'snapshot schedule disk --every 1h --keep 1',
        'switchover --new-primary a --at 1h --yes',
      ];
      for (const line of needsUpgrade) expect((await cluster.cli(line, 3)).error.hint).toContain('node a1');
      await expect(NbdClient.open(cluster.node('b1').nbd, 'disk+vm')).rejects.toThrow();
      const needsLevel = () => [
        s3.putBucketVersioning(versioned),
        s3.createBucket({ Bucket: 'locked', ObjectLockEnabledForBucket: true }),
        s3.putObject({ Bucket, Key: '000', Body: 'tagged', Tagging: 'k=v' }),
        s3.deleteObject({ Bucket, Key: '000', VersionId: '00000000000001' }),
      ];
      expect(await Promise.all(needsLevel().map(codeOf))).toEqual(Array(4).fill('NotImplemented'));
      await underLoad('b1', async () => {
        await old('takedown --pile a --yes');
        await written.put('b1');
        await written.write('b1');
        expect(await versionKeys()).toEqual(AGED);
        await old('rejoin --pile a --yes');
        expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0 });
        await cluster.cli('switchover --new-primary a --yes');
        await old('verify');
      });
      // The release's tablet runs the bucket now.
      expect(await Promise.all(needsLevel().map(codeOf))).toEqual(Array(4).fill('NotImplemented'));
    }

    expect(workload.failures).toEqual([]);
    await expect.poll(async () => (await cluster.cli('status')).format).toEqual({ level: 2, waitingFor: [] });
    expect(await old('failover --pile b --yes', 3)).toContain('Upgrade pilebridge on this host');
    await healthy(cluster);
    // The release's objects become null versions, in pages.
    await s3.putBucketVersioning(versioned);
    await s3.deleteObject({ Bucket, Key: '000' });
    await cluster.kill({ node: 'a1' });
    await cluster.start({ node: 'a1' });
    expect(await versionKeys()).toEqual(AGED);
    expect(await Promise.all(AGED.map((Key) => contentOf(s3.getObject({ Bucket, Key, VersionId: 'null' }))))).toEqual(
      AGED,
    );
    await healthy(cluster);
    // A snapshot of what the release has written copies nothing.
    const sum = await checksumOf(cluster, 'a1', 'disk', [0]);
    await cluster.cli('snapshot create disk --name old');
    expect(filesOf(cluster, 'b1').filter(({ isLayer }) => isLayer)).toEqual([]);
    await written.write('a1');
    expect(await checksumOf(cluster, 'b1', 'disk@old', [0])).toBe(sum);
    expect(await checksumOf(cluster, 'b1', 'disk', [0])).not.toBe(sum);
    for (const node of ['a1', 'b1']) {
      await written.verify(node);
      await workload.verify(node);
    }
    expect(await cluster.cli('verify')).toMatchObject({ mismatches: 0 });
  },
);

test('upgrade finish leaves a disconnected pile behind, which must upgrade before it rejoins', async () => {
  const { cluster, old, written, upgrade } = await startRelease();
  const restore = await backUpNode(cluster, 'b1');
  await old('takedown --pile b --yes');
  await upgrade('b');
  await cluster.cli('rejoin --pile b --yes');
  expect((await cluster.cli('upgrade finish --yes', 3)).error.message).toContain('Node a1');
  await cluster.cli('takedown --pile a --yes');
  expect((await cluster.cli('bucket salvage test --yes', 3)).error.hint).toContain('node a1');
  expect((await cluster.cli('upgrade finish --yes')).changed).toBe(true);
  expect((await cluster.cli('upgrade finish --yes')).changed).toBe(false);
  expect((await cluster.cli('rejoin --pile a --yes', 3)).error.message).toContain(
    'node a1 does not know format level 2',
  );
  await written.put('b1');
  await upgrade('a');
  await cluster.cli('rejoin --pile a --yes');

  // A backup from before the upgrade migrates too, and is found out all the same.
  await restore();
  await cluster.start({ node: 'b1' });
  await expect.poll(async () => (await nodeStatus(cluster, 'b1')).store).toBe('rolled-back');
  await cluster.cli('failover --pile b --yes');
  await written.verify('a1');
  await cluster.kill({ node: 'b1' });
  expect(await old('node run --name b1', 3)).toContain('Upgrade pilebridge on this host');
});
