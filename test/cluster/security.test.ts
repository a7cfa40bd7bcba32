import { hash, randomBytes } from 'node:crypto';
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { connect } from 'node:tls';
import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { expect, test } from 'vitest';
import { exec, lacks } from '../support/programs.js';
import { run, runHere, scratch, startCluster } from '../support/real-cluster.js';
import { codeOf, https, sdk } from '../support/s3-client.js';

const Bucket = 'test';
const Key = "a key+%'(é)";

test.skipIf(lacks('nbdinfo'))('a secure cluster serves those with keys and certificates, and nobody else', async () => {
  const cluster = await startCluster({ secure: true });
  const { dir, credentials } = cluster;
  const [ca, a1] = [readFileSync(credentials.caFile), cluster.node('a1')];
  const s3 = sdk(cluster, 'a1');
  await s3.putObject({ Bucket, Key, Body: Readable.from(['data']), ContentLength: 4 });
  await s3.createBucket({ Bucket: 'other' });
  await s3.putObject({ Bucket: 'other', Key, Body: 'hidden' });

  const tampered = (change: (request) => unknown, options = {}) => {
    const client = sdk(cluster, 'a1', credentials, options);
    client.middlewareStack.add((next) => (args) => (change(args.request), next(args)), { step: 'deserialize' });
    return codeOf(client.putObject({ Bucket, Key, Body: 'good' }));
  };
  const get = (key, options = {}) => codeOf(sdk(cluster, 'b1', key, options).getObject({ Bucket, Key }));
  expect([
    await get({ ...credentials, secretKey: 'wrong' }),
    await get({ ...credentials, accessKey: 'unknown' }),
    await get(credentials, { systemClockOffset: -3_600_000 }),
    await tampered(({ headers }) => delete headers.authorization),
    await tampered((request) => (request.body = 'evil'), { requestChecksumCalculation: 'WHEN_REQUIRED' }),
    await tampered((request) => (request.path = '/test/another')),
    await tampered(({ headers }) => (headers['x-amz-copy-source'] = '/other/key')),
  ]).toEqual([
    'SignatureDoesNotMatch',
    'InvalidAccessKeyId',
    'RequestTimeTooSkewed',
    'AccessDenied',
    'XAmzContentSHA256Mismatch',
    'SignatureDoesNotMatch',
    'AccessDenied',
  ]);

  const url = await getSignedUrl(s3, new GetObjectCommand({ Bucket, Key }));
  const expired = await getSignedUrl(s3, new GetObjectCommand({ Bucket, Key }), {
    expiresIn: 5,
    signingDate: new Date(Date.now() - 10_000),
  });
  const upload = await getSignedUrl(s3, new PutObjectCommand({ Bucket, Key: 'sent', Metadata: { by: 'url' } }));
  expect([
    await https(url, { ca }),
    await https(expired, { ca }),
    await https(url, { ca, method: 'DELETE' }),
    await https(upload, { ca, method: 'PUT' }, 'x'),
  ]).toEqual([
    '200 data',
    expect.stringMatching(/^403.*expired/s),
    expect.stringContaining('SignatureDoesNotMatch'),
    '200 ',
  ]);
  const pinned = await getSignedUrl(
    s3,
    new PutObjectCommand({ Bucket, Key, ChecksumSHA256: hash('sha256', 'good', 'base64') }),
  );
  expect(await https(pinned, { ca, method: 'PUT' }, 'evil')).toContain('BadDigest');
  expect((await s3.headObject({ Bucket, Key: 'sent' })).Metadata).toEqual({ by: 'url' });

  const keysFile = readFileSync(join(dir, 'keys.yaml'));
  const [reader, limited] = [
    await cluster.cli('keys create --read-only'),
    await cluster.cli('keys create --bucket test'),
  ];
  const [reading, confined] = [sdk(cluster, 'b1', reader), sdk(cluster, 'b1', limited)];
  await expect.poll(() => get(limited)).toBe('ok');
  const beyond = [
    reading.putObject({ Bucket, Key, Body: 'x' }),
    reading.deleteObjects({ Bucket, Delete: { Objects: [{ Key }] } }),
    reading.deleteBucket({ Bucket }),
    confined.getObject({ Bucket: 'other', Key }),
    confined.createBucket({ Bucket: 'new' }),
    confined.copyObject({ Bucket, Key, CopySource: `other/${encodeURIComponent(Key)}` }),
  ];
  expect(await Promise.all(beyond.map(codeOf))).toEqual(beyond.map(() => 'AccessDenied'));
  expect([await get(reader), (await confined.listBuckets()).Buckets]).toMatchObject(['ok', [{ Name: 'test' }]]);
  const shown = JSON.stringify([
    await cluster.cli('keys list'),
    await cluster.cli('doctor'),
    await cluster.cli('history'),
    await cluster.cli('dev thaw --node a1'),
  ]);
  writeFileSync(join(dir, 'keys.yaml'), keysFile);
  await expect.poll(() => get(reader)).toBe('InvalidAccessKeyId');

  // The same cluster as seen by somebody who made certificates of their own, and trusts both CAs.
  const foreign = scratch();
  const foreignFile = join(foreign, 'cluster.yaml');
  writeFileSync(foreignFile, readFileSync(cluster.config, 'utf8').replace(join(dir, 'certs'), join(foreign, 'certs')));
  await cluster.cli('certs init', 0, foreignFile);
  for (const name of ['ca.pem', 'nbd-client/ca-cert.pem'])
    writeFileSync(join(foreign, 'certs', name), ca, { flag: 'a' });
  const as = (folder: string, holder: string) => ({
    ca,
    cert: readFileSync(`${folder}/certs/${holder}.pem`),
    key: readFileSync(`${folder}/certs/${holder}.key`),
  });
  const admin = async (path: string, tls) => (await https(a1.admin + path, tls)).slice(0, 3);
  const greets = (tls) =>
    new Promise((resolve) => {
      const port = Number(cluster.operator.spec.piles[0].nodes[0].interconnect.split(':')[1]);
      const socket = connect({ host: '127.0.0.1', port, ...tls });
      socket
        .on('error', () => {})
        .on('close', () => resolve(false))
        .on('data', () => resolve(Boolean(socket.destroy())));
    });
  expect([
    await greets(as(dir, 'node-b1')),
    await greets(as(foreign, 'node-b1')),
    await greets(as(dir, 'operator')),
    await greets({ ca }),
  ]).toEqual([true, false, false, false]);
  await cluster.cli('takedown --pile b --yes --timeout 2s', 4, foreignFile);
  const passwordless = join(dir, 'passwordless.yaml');
  writeFileSync(passwordless, readFileSync(cluster.config, 'utf8').replace(/^ +etcd(User|PasswordFile).*\n/gm, ''));
  expect((await cluster.cli('list', 4, passwordless)).error.message).toContain('permission denied');

  const { uri } = await cluster.cli('volume create disk --size 1GiB');
  const nbd = async (url: string) => (await exec('nbdinfo', ['--size', url])).output;
  const nbds = (folder: string) => `${uri}?tls-certificates=${folder}/certs/nbd-client`;
  const options = `driver=nbd,host=127.0.0.1,port=${new URL(uri).port},export=disk,tls-creds=tls`;
  const qemu = (folder: string, ...args: string[]) =>
    exec('qemu-io', [
      '--object',
      `tls-creds-x509,id=tls,endpoint=client,dir=${folder}/certs/nbd-client`,
      '--image-opts',
      options,
      ...args,
    ]);
  expect(await qemu(dir, '-c', 'write -P 7 0 3M', '-c', 'read -P 7 0 3M')).toMatchObject({ code: 0 });
  expect([await nbd(nbds(dir)), await nbd(uri.replace('nbds', 'nbd')), (await qemu(foreign)).code]).toEqual([
    `${2 ** 30}\n`,
    expect.stringMatching(/TLS/i),
    1,
  ]);

  await cluster.kill({ pile: 'b' });
  expect([
    await admin('/report', as(dir, 'operator')),
    await admin('/report', as(foreign, 'operator')),
    await admin('/volumes', as(dir, 'node-b1')),
    await admin('/volumes', { ca }),
    await admin('/metrics', { ca }),
  ]).toEqual(['200', '403', '403', '403', '200']);
  await cluster.cli('failover --pile b --yes');
  await cluster.cli('dev start --pile b');
  await cluster.cli('rejoin --pile b --yes');
  await cluster.cli('dev down');
  expect((await cluster.cli('dev up')).credentials).toEqual(credentials);
  expect((await cluster.cli('ls test')).objects).toMatchObject([{ key: Key }, { key: 'sent' }]);
  await cluster.cli(`get test ${foreign}/out`);

  const logs = readdirSync(join(dir, 'logs')).map((name) => readFileSync(join(dir, 'logs', name), 'utf8'));
  for (const secret of [credentials.secretKey, reader.secretKey, readFileSync(join(dir, 'etcd-password'), 'utf8')])
    expect([shown, ...logs].filter((text) => text.includes(secret))).toEqual([]);
  expect(logs.join().match(/.*DeprecationWarning.*/g)).toBeNull();
});

test('a node does not listen beyond loopback unprotected, nor start with a certificate from another CA', async () => {
  const dir = scratch();
  const example = readFileSync(new URL('../../config/two-piles.yaml', import.meta.url), 'utf8')
    .replaceAll('/etc/pilebridge', dir)
    .replaceAll('/var/lib/pilebridge', dir);
  const refusal = async (text: string) => {
    writeFileSync(join(dir, 'cluster.yaml'), text);
    const { code, stderr } = await run(['node', 'run', '--name', 'a1', '--config', join(dir, 'cluster.yaml')]);
    return `${code} ${stderr}`;
  };
  expect(await refusal(example.replace(/^ +keys:.*\n/m, ''))).toMatch(/^2 .*without TLS and keys.*insecure: true/s);
  writeFileSync(join(dir, 'other.yaml'), example.replace(`${dir}/certs`, `${dir}/other`));
  writeFileSync(join(dir, 'cluster.yaml'), example);
  for (const [command, file] of [
    ['certs init', 'cluster'],
    ['certs init', 'other'],
    ['keys create', 'cluster'],
  ])
    expect((await runHere([...command.split(' '), '--config', join(dir, `${file}.yaml`)])).code).toBe(0);
  for (const name of ['node-a1.pem', 'node-a1.key']) cpSync(join(dir, 'other', name), join(dir, 'certs', name));
  expect(await refusal(example)).toMatch(/^2 .*node-a1.pem is from another CA/s);
  rmSync(join(dir, 'certs', 'ca.pem'));
  expect((await runHere(['certs', 'init', '--config', join(dir, 'cluster.yaml')])).stderr).toContain('but not ca.pem');
});

test('SIGTERM fails the health check, finishes what the node holds, and then ends it', async () => {
  const cluster = await startCluster({ redundancy: ['mirror-3', 'none'], set: { drainGrace: '500ms' } });
  const names = ['a1', 'a2', 'a3'];
  const hosts = await Promise.all(
    names.map(async (name) => (await cluster.report(name)).tablets.some((tablet) => tablet.name === 'bucket test')),
  );
  const name = names[hosts.indexOf(true)];
  expect((await cluster.cli(`node run --name ${name}`, 3)).error.message).toContain('holds the data folder');
  const Body = new PassThrough();
  Body.write(randomBytes(2 << 20));
  const uploading = sdk(cluster, name).putObject({ Bucket, Key, Body, ContentLength: 3 << 20 });
  await expect.poll(async () => (await cluster.report(name)).traffic.bytes).toBeGreaterThan(1 << 20);
  await cluster.signal({ node: name }, 'SIGTERM');
  await expect.poll(async () => String((await cluster.s3(name, 'GET', '/')).body)).toContain('This node is stopping');
  await expect.poll(async () => (await cluster.report(name)).tablets).toEqual([]);
  expect((await cluster.admin(name, '/health')).status).toBe(503);
  Body.end(randomBytes(1 << 20));
  await uploading;
  await expect
    .poll(async () => (await cluster.cli('dev status')).piles[0].nodes.find((node) => node.name === name).pid)
    .toBeNull();
  expect((await sdk(cluster, 'b1').headObject({ Bucket, Key })).ContentLength).toBe(3 << 20);
});
