import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { XMLParser } from 'fast-xml-parser';
import { expect, test } from 'vitest';
import { CLI_PATH } from '../../dist/dev/members.js';
import { run, scratch, sharedCluster } from '../support/real-cluster.js';

const shared = sharedCluster();

test('commands keep their output and exit codes', async () => {
  const cluster = await shared();
  const { generation } = await cluster.cli('list');
  const text = async (line: string) => (await run([...line.split(' '), '--config', cluster.config])).stdout;
  expect(await text('list')).toBe(`Pile a: PRIMARY\nPile b: SYNCHRONIZED\nGeneration: ${generation}\n`);
  expect(await text('list --format csv')).toBe(
    `pile_name,state,generation\na,PRIMARY,${generation}\nb,SYNCHRONIZED,${generation}\n`,
  );
  for (const [line, code] of [
    ['switchover --new-primary b', 2],
    ['switchover --new-primary z --yes', 2],
    ['list --bogus', 2],
    ['wait --pile a --state primary --timeout 5', 2],
    ['switchover --new-primary b --dry-run --expect-generation 99', 3],
    ['update --set b:primary --yes', 3],
    ['node run --name a1', 3],
    ['wait --pile b --state primary --timeout 200ms', 5],
  ] as const) {
    expect(await cluster.cli(line, code)).toEqual({
      error: { code: expect.any(String), message: expect.stringMatching(/\w/), hint: expect.stringMatching(/\w/) },
    });
  }
  expect(await cluster.cli('takedown --pile b --dry-run')).toMatchObject({ changed: true, generation });
  for (const line of ['init', 'switchover --new-primary a -y', 'rejoin --pile b --assume-yes'])
    expect(await cluster.cli(line)).toMatchObject({ changed: false, generation });

  await cluster.cli('switchover --new-primary b --yes --timeout 0 --reason drill', 5);
  await cluster.cli('wait --pile b --state PRIMARY');
  expect((await cluster.cli('history')).entries[generation]).toMatchObject({
    generation: generation + 1,
    reason: 'drill',
  });
  await cluster.cli('update --set a:primary b:Synchronized --yes');
  for (const line of ['failover --pile b --yes', 'repair pause']) await cluster.cli(line);
  const rejoin = spawn(process.execPath, [CLI_PATH, 'rejoin', '--pile', 'b', '--yes', '--config', cluster.config]);
  let said = '';
  rejoin.stderr.on('data', (text) => (said += text));
  await expect.poll(() => said).toMatch(/Rejoin of b, stage \d of 3: \w/);
  rejoin.kill('SIGINT');
  expect(await once(rejoin, 'close')).toEqual([null, 'SIGINT']);
  const [, follow] = /The change goes on[^]*"pilebridge (wait [^"]*)"/.exec(said);
  await cluster.cli('repair resume');
  expect((await run(follow.split(' '))).code).toBe(0);

  await cluster.cli('dev down');
  expect((await cluster.cli('dev up')).piles[0].nodes[0].s3).toBe(cluster.node('a1').s3);
  await cluster.cli('status --check');
});

test('S3 keeps odd keys as text, pages its listings, and refuses what it does not do', async () => {
  const cluster = await shared();
  const keys = ['../up', 'a b+c%', 'a/1', 'a/2', 'b/<&>"', 'z\u{ff5e}', 'z\u{1f600}'];
  for (const key of keys)
    expect((await cluster.s3('b1', 'PUT', `/test/${encodeURIComponent(key)}`, Buffer.from(key))).status).toBe(200);
  const list = async (query: string) => {
    const found = [];
    for (let token = ''; token !== undefined;) {
      const { body } = await cluster.s3(
        'a1',
        'GET',
        `/test?list-type=2&max-keys=2&continuation-token=${token}${query}`,
      );
      const page = new XMLParser({ parseTagValue: false }).parse(body).ListBucketResult;
      found.push(...[page.Contents ?? [], page.CommonPrefixes ?? []].flat().map((entry) => entry.Key ?? entry.Prefix));
      token = page.NextContinuationToken;
    }
    return found;
  };
  expect(await list('')).toEqual(keys);
  expect((await list('&delimiter=/')).sort()).toEqual(['../', 'a b+c%', 'a/', 'b/', ...keys.slice(-2)].sort());
  expect(await list('&prefix=a/')).toEqual(['a/1', 'a/2']);
  expect(String((await cluster.s3('a1', 'GET', '/test/a/1', undefined, { range: 'bytes=1-' })).body)).toBe('/1');
  for (const [method, path, headers, status, code] of [
    ['GET', '/test/absent', {}, 404, 'NoSuchKey'],
    ['PUT', '/absent/key', {}, 404, 'NoSuchBucket'],
    ['PUT', '/NO', {}, 400, 'InvalidBucketName'],
    ['PUT', '/test/%ff', {}, 400, 'InvalidURI'],
    ['PUT', `/test/${'k'.repeat(1025)}`, {}, 400, 'KeyTooLongError'],
    ['PUT', '/test/a/1', { 'content-md5': 'AAAAAAAAAAAAAAAAAAAAAA==' }, 400, 'BadDigest'],
    ['PUT', '/test/a/1?tagging', {}, 400, 'MalformedXML'],
    ['PUT', '/test/a/1?renameObject', {}, 501, 'NotImplemented'],
    ['PUT', '/test/a/1', { 'x-amz-server-side-encryption': 'AES256' }, 501, 'NotImplemented'],
  ] as const) {
    const reply = await cluster.s3('a1', method, path, undefined, headers);
    expect([reply.status, String(reply.body)]).toEqual([status, expect.stringContaining(`<Code>${code}</Code>`)]);
  }

  const dir = scratch();
  expect((await cluster.cli(`get test ${dir}/out`, 1)).skipped).toEqual([expect.stringContaining('../up')]);
  expect(existsSync(join(dir, 'up'))).toBe(false);
  expect(readFileSync(join(dir, 'out', 'a', '1'), 'utf8')).toBe('a/1');
  mkdirSync(join(dir, 'in'));
  writeFileSync(join(dir, 'in', 'empty'), '');
  expect(await cluster.cli(`put ${dir}/in fresh/x`)).toMatchObject({ objects: 1 });
  expect((await cluster.cli('ls fresh')).objects).toMatchObject([{ key: 'x/empty', sizeBytes: 0 }]);
  await cluster.cli('rm fresh/x/empty');
  await cluster.cli(`get fresh/x/empty ${dir}/gone`, 1);
});
