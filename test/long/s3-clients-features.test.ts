import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { appendFileSync, chmodSync, cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { buffer, json } from 'node:stream/consumers';
import { PutObjectCommand } from '@aws-sdk/client-s3';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { expect, onTestFinished, test } from 'vitest';
import { Signer, stampOf } from '../../dist/frontends/s3/auth/signature.js';
import { background } from '../support/background.js';
import { pg } from '../support/postgres.js';
import { exec, lacks } from '../support/programs.js';
import { type RealCluster, scratch, sharedCluster, startCluster } from '../support/real-cluster.js';
import { codeOf, contentOf, exchange, https, sdk } from '../support/s3-client.js';
import { policyOf } from '../support/s3-forms.js';

/** The one that has Debian's packages. */
const PYTHON = '/usr/bin/python3';
const LACKS_BOTO = !process.env.PILEBRIDGE_TEST_ALL && spawnSync(PYTHON, ['-c', 'import boto3']).status !== 0;
const shared = sharedCluster({ secure: true });

/** All that a client gets to know. It looks for nothing elsewhere. */
const envOf = ({ credentials }: RealCluster, more = {}) => ({
  PATH: process.env.PATH,
  HOME: scratch(),
  LANG: 'C.UTF-8',
  AWS_ACCESS_KEY_ID: credentials.accessKey,
  AWS_SECRET_ACCESS_KEY: credentials.secretKey,
  AWS_EC2_METADATA_DISABLED: 'true',
  ...more,
});

async function outputOf(env, program: string, ...args: string[]) {
  const { code, output } = await exec(program, args, env);
  expect(code, `${program} ${args.join(' ')}\n${output.slice(-3000)}`).toBe(0);
  return output.trim();
}

test.skipIf(LACKS_BOTO)(
  'boto3 with its defaults moves files, presigns URLs and forms, and pages versions',
  async () => {
    const cluster = await shared();
    const env = envOf(cluster, { AWS_CA_BUNDLE: cluster.credentials.caFile });
    const script = join(import.meta.dirname, '../support/boto3-client.py');
    expect(JSON.parse(await outputOf(env, PYTHON, script, cluster.node('b1').s3))).toEqual({
      large: [true, [{ Key: 'k', Value: 'v' }]],
      isV2: true,
      url: ['sent', 'url', 'attachment; filename="a&b"'],
      form: [204, 400],
      versions: [...[4, 4, 20 << 20].map((size) => ['a b+c/é~', size]), ['up/f.txt', 5]],
    });
  },
);

test.skipIf(lacks('s3cmd'))('s3cmd signs a URL, and sets the private ACL and an expiry', async () => {
  const cluster = await shared();
  const [env, { caFile }, { host }] = [envOf(cluster), cluster.credentials, new URL(cluster.node('b1').s3)];
  const settings = { host_base: host, host_bucket: host, ca_certs_file: caFile, signurl_use_https: 'True' };
  writeFileSync(
    join(env.HOME, '.s3cfg'),
    ['[default]', 'bucket_location=us-east-1', ...Object.entries(settings).map((pair) => pair.join('='))].join('\n'),
  );
  const s3cmd = (...args: string[]) => outputOf(env, 's3cmd', ...args);
  const [Key, uri] = ['a b+é', 's3://test/a b+é'];
  await sdk(cluster, 'a1').putObject({ Bucket: 'test', Key, Body: 'data' });
  const url = await s3cmd('signurl', uri, '+600', '--content-disposition=attachment');
  expect(await https(url, { ca: readFileSync(caFile) })).toBe('200 data');
  await s3cmd('setacl', '--acl-private', uri);
  await s3cmd('expire', 's3://test', '--expiry-days=30', '--expiry-prefix=logs/');
  expect(await s3cmd('info', 's3://test')).toMatch(/'logs\/' will expire in '30'.*FULL_CONTROL/s);
});

test.skipIf(lacks('rclone'))('rclone lists, restores and cleans up old versions', async () => {
  const cluster = await shared();
  const remote = { TYPE: 's3', PROVIDER: 'Other', ENDPOINT: cluster.node('b1').s3 };
  const { accessKey, secretKey, caFile } = cluster.credentials;
  const settings = Object.entries({ ...remote, ACCESS_KEY_ID: accessKey, SECRET_ACCESS_KEY: secretKey });
  const env = envOf(cluster, Object.fromEntries(settings.map(([key, value]) => [`RCLONE_CONFIG_PB_${key}`, value])));
  const rclone = (line: string) =>
    outputOf(env, 'rclone', '-q', '--ca-cert', caFile, '--retries', '1', '--s3-list-chunk', '2', ...line.split(' '));
  const file = join(env.HOME, 'doc.txt');
  await rclone('mkdir pb:rclone');
  expect(await rclone('backend versioning pb:rclone Enabled')).toBe('Enabled');
  for (const content of ['first', 'the second', 'and the third']) {
    writeFileSync(file, content);
    await rclone(`copy ${file} pb:rclone`);
  }
  await rclone(`copyto ${file} pb:rclone/gone.txt`);
  await rclone('deletefile pb:rclone/gone.txt');

  const names = (await rclone('lsf --s3-versions pb:rclone')).split('\n');
  const contents = [];
  for (const name of names) contents.push(await rclone(`cat --s3-versions pb:rclone/${name}`));
  expect([names, contents]).toEqual([
    [/^doc-v/, /^doc-v/, /^doc.txt$/, /^gone-v/].map((pattern) => expect.stringMatching(pattern)),
    ['first', 'the second', 'and the third', 'and the third'],
  ]);
  await rclone(`copyto --s3-versions pb:rclone/${names[0]} ${file}`);
  expect(readFileSync(file, 'utf8')).toBe('first');
  await rclone('backend cleanup-hidden pb:rclone');
  expect(await rclone('lsf --s3-versions pb:rclone')).toBe('doc.txt');
  await rclone('purge pb:rclone');
  expect(await codeOf(sdk(cluster, 'a1').headBucket({ Bucket: 'rclone' }))).toBe(404);
});

test.skipIf(lacks('s3fs'))('s3fs keeps a tree of files through a new mount', async ({ skip }) => {
  const cluster = await shared();
  const [env, s3] = [envOf(cluster, { CURL_CA_BUNDLE: cluster.credentials.caFile }), sdk(cluster, 'a1')];
  const [tree, root] = ['tree', 'root'].map((name) => join(env.HOME, name));
  const sh = (script: string) => outputOf(env, 'sh', '-ec', `cd; ${script}`);
  async function mounted(script: string) {
    const options = `url=${cluster.node('b1').s3},use_path_request_style,endpoint=us-east-1`;
    const s3fs = background('s3fs', ['files', root, '-f', '-o', options], env);
    const isMounted = () => readFileSync('/proc/mounts', 'utf8').includes(root);
    const ended = once(s3fs.child, 'close');
    await expect.poll(() => isMounted() || s3fs.child.exitCode !== null).toBe(true);
    if (!isMounted()) await ended;
    skip(!isMounted() && /^fuse(rmount3?)?: /m.test(s3fs.stderr), 'FUSE cannot be used here');
    expect(isMounted(), s3fs.stdout + s3fs.stderr).toBe(true);
    try {
      return await sh(script);
    } finally {
      await exec('fusermount', ['-uz', root]);
      await ended;
    }
  }
  await s3.createBucket({ Bucket: 'files' });
  mkdirSync(root);
  cpSync(join(import.meta.dirname, '../../config'), tree, { recursive: true });
  writeFileSync(join(tree, 'large a+é'), randomBytes(40 << 20));
  await mounted(`cp -a tree root/first; mv root/first root/tree
    for top in tree root/tree; do
      printf changed | dd of="$top/large a+é" bs=1 seek=20000000 conv=notrunc status=none
      chmod 600 "$top/large a+é"; ln -s haproxy.cfg $top/link; rm $top/two-piles.yaml
    done`);
  expect(await mounted('diff -r tree root/tree; ls root; stat -c %a root/tree/large*; readlink root/tree/link')).toBe(
    'tree\n600\nhaproxy.cfg',
  );
  const stored = await buffer((await s3.getObject({ Bucket: 'files', Key: 'tree/large a+é' })).Body);
  expect(stored.equals(readFileSync(join(tree, 'large a+é')))).toBe(true);
});

test.skipIf(lacks('pgbackrest'))('pgBackRest restores PostgreSQL from its backup and its archived log', async () => {
  const cluster = await shared();
  const [{ accessKey, secretKey, caFile }, { port }] = [cluster.credentials, new URL(cluster.node('b1').s3)];
  // It accepts no IP address in a certificate.
  await cluster.cli('certs init --host localhost');
  const status = () =>
    exchange(`https://localhost:${port}`, { ca: readFileSync(caFile) }).then((reply) => reply.status, String);
  await expect.poll(status).toBe(403);
  await sdk(cluster, 'a1').createBucket({ Bucket: 'backups', ObjectLockEnabledForBucket: true });

  const dir = scratch();
  const [data, config] = [`${dir}/data`, `${dir}/pgbackrest.conf`];
  chmodSync(dir, 0o777);
  cpSync(caFile, `${dir}/ca.pem`);
  chmodSync(`${dir}/ca.pem`, 0o644);
  writeFileSync(
    config,
    `[global]
repo1-type=s3
repo1-path=/pg
repo1-bundle=y
repo1-retention-full=1
repo1-s3-bucket=backups
repo1-s3-endpoint=localhost:${port}
repo1-s3-uri-style=path
repo1-s3-region=us-east-1
repo1-s3-key=${accessKey}
repo1-s3-key-secret=${secretKey}
repo1-storage-ca-file=${dir}/ca.pem
lock-path=${dir}
log-level-file=off
start-fast=y
compress-type=lz4
[db]
pg1-path=${data}
pg1-socket-path=${dir}
`,
  );
  // PostgreSQL does not run as root.
  const user = process.getuid() === 0 ? ['runuser', '-u', 'postgres', '--'] : [];
  const env = { PATH: process.env.PATH, PGHOST: dir, PGBACKREST_CONFIG: config, PGBACKREST_STANZA: 'db' };
  const run = (...line: string[]) => outputOf(env, ...user, 'env', '-C', '/', ...line);
  const sql = (query: string) => run(pg('psql'), '-d', 'postgres', '-Atc', query);
  const control = (...args: string[]) => run(pg('pg_ctl'), '-D', data, '-l', `${dir}/log`, ...args);
  await run(pg('initdb'), '--no-sync', data);
  appendFileSync(
    `${data}/postgresql.conf`,
    `listen_addresses = ''\nunix_socket_directories = '${dir}'\narchive_mode = on\narchive_command = 'pgbackrest archive-push %p'\n`,
  );
  onTestFinished(async () => void (existsSync(`${data}/postmaster.pid`) && (await control('-m', 'immediate', 'stop'))));
  await control('start');
  await run('pgbackrest', 'stanza-create');
  await sql('create table numbers as select generate_series(1, 100000) as n');
  // The second makes the first expire.
  for (let count = 0; count < 2; count++) await run('pgbackrest', 'backup', '--type=full');
  await sql('insert into numbers values (0)');
  await run('pgbackrest', 'check');
  await control('-m', 'immediate', 'stop');
  rmSync(data, { recursive: true });

  await run('pgbackrest', 'restore');
  await control('start');
  await expect.poll(() => sql('select pg_is_in_recovery()')).toBe('f');
  expect(await sql('select count(*) from numbers')).toBe('100001');
  expect(JSON.parse(await run('pgbackrest', 'info', '--output=json'))[0].backup).toHaveLength(1);
});

/** Runs in the browser. It tells what it has seen, and then leaves by sending a form. */
const PAGE = `async ({ urls, action, fields }) => {
  const file = new File(['é'.repeat(1 << 20)], 'a b+é.txt');
  const put = (url) =>
    fetch(url, { method: 'PUT', body: file }).then((reply) => reply.headers.get('etag'), (error) => error.name);
  await fetch('/seen', { method: 'POST', body: JSON.stringify(await Promise.all(urls.map(put))) });
  const form = Object.assign(document.createElement('form'), { action, method: 'post', enctype: 'multipart/form-data' });
  const add = (properties) => form.append(Object.assign(document.createElement('input'), properties));
  for (const [name, value] of Object.entries(fields)) add({ type: 'hidden', name, value });
  const chosen = new DataTransfer();
  chosen.items.add(file);
  add({ type: 'file', name: 'file', files: chosen.files });
  document.body.append(form);
  form.submit();
}`;

test.skipIf(lacks('chromium'))(
  "a browser uploads with a form, and from a script where a bucket's rules allow",
  async () => {
    // Without TLS, the browser needs no CA.
    const cluster = await startCluster();
    appendFileSync(cluster.config, 'security: { keys: keys.yaml }\n');
    const key = await cluster.cli('keys create');
    await cluster.kill({ node: 'b1' });
    await cluster.start({ node: 'b1' });
    expect((await cluster.s3('b1', 'GET', '/')).status).toBe(403);

    const seen = { puts: null, landing: null };
    const site = createServer(async (request, response) => {
      const { pathname, searchParams } = new URL(request.url, origin);
      if (pathname === '/seen') seen.puts = await json(request);
      if (pathname === '/done') seen.landing = Object.fromEntries(searchParams);
      response.setHeader('content-type', 'text/html; charset=utf-8');
      response.end(pathname === '/' ? `<body><script>(${PAGE})(${JSON.stringify(task)})</script>` : '');
    }).listen(0, '127.0.0.1');
    onTestFinished(() => void site.close().closeAllConnections());
    await once(site, 'listening');
    const [origin, { port }] = [`http://127.0.0.1:${site.address().port}`, new URL(cluster.node('b1').s3)];

    const [s3, Bucket] = [sdk(cluster, 'b1', key), 'site'];
    await s3.createBucket({ Bucket });
    const rule = { AllowedOrigins: [origin], AllowedMethods: ['PUT'], AllowedHeaders: ['*'], ExposeHeaders: ['ETag'] };
    await s3.putBucketCors({ Bucket, CORSConfiguration: { CORSRules: [rule] } });
    const hosted = sdk(cluster, 'b1', key, { endpoint: `http://localhost:${port}`, forcePathStyle: false });
    const urlOf = (bucket: string) => getSignedUrl(hosted, new PutObjectCommand({ Bucket: bucket, Key: 'script' }));
    const stamp = stampOf(Date.now());
    const scope = `${stamp.slice(0, 8)}/us-east-1/s3/aws4_request`;
    const fixed = {
      success_action_redirect: `${origin}/done`,
      'x-amz-algorithm': 'AWS4-HMAC-SHA256',
      'x-amz-credential': `${key.accessKey}/${scope}`,
      'x-amz-date': stamp,
    };
    const policy = policyOf([{ bucket: Bucket }, ['starts-with', '$key', 'form/'], fixed]);
    const signature = new Signer(key.secretKey, stamp, scope).policy(policy);
    const task = {
      urls: [await urlOf(Bucket), await urlOf('test')],
      action: `http://${Bucket}.localhost:${port}/`,
      fields: { key: 'form/${filename}', ...fixed, policy, 'x-amz-signature': signature },
    };

    const home = scratch();
    const flags = `headless disable-quic disable-gpu disable-dev-shm-usage no-first-run no-proxy-server disable-sync
    disable-background-networking disable-component-update disable-breakpad user-data-dir=${home}`.split(/\s+/);
    // As root, it starts only so.
    if (process.getuid() === 0) flags.push('no-sandbox');
    const onlyLoopback = 'host-resolver-rules=MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1';
    const env = { PATH: process.env.PATH, HOME: home, TMPDIR: home };
    const chromium = background('chromium', [...[...flags, onlyLoopback].map((flag) => `--${flag}`), origin], env);
    // Its other processes write to the profile until they have closed its pipes.
    const closed = once(chromium.child, 'close');
    onTestFinished(async () => void (chromium.child.kill(), await closed));
    await expect.poll(() => seen.landing ?? chromium.stderr).toBeTypeOf('object');

    const { ETag } = await s3.headObject({ Bucket, Key: 'script' });
    expect(seen).toEqual({ puts: [ETag, 'TypeError'], landing: { bucket: Bucket, key: 'form/a b+é.txt', etag: ETag } });
    expect([
      (await contentOf(s3.getObject({ Bucket, Key: seen.landing.key }))) === 'é'.repeat(1 << 20),
      await codeOf(s3.headObject({ Bucket: 'test', Key: 'script' })),
    ]).toEqual([true, 404]);
  },
);
