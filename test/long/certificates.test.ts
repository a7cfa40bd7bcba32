import { randomBytes, X509Certificate } from 'node:crypto';
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { Objects } from '../../dist/operator/index.js';
import { attach, background, backgroundCli } from '../support/background.js';
import { NbdClient, READ, WRITE } from '../support/nbd-client.js';
import { exec, lacks } from '../support/programs.js';
import { prepareCluster, type RealCluster, scratch, startCluster, Workload } from '../support/real-cluster.js';
import { buildRelease } from '../support/release.js';
import { codeOf, https, sdk } from '../support/s3-client.js';
import { succeeds } from '../support/volumes.js';

const serialIn = (path: string) => new X509Certificate(readFileSync(path)).serialNumber;
const problemsOf = async (cluster: RealCluster) => (await cluster.operator.status()).status.problems.join('\n');
const metricsOf = (cluster: RealCluster, node: string) =>
  https(`${cluster.node(node).admin}/metrics`, { ca: readFileSync(cluster.credentials.caFile) });

/** The serial number that a new connection to this address is shown. */
const servedAt = (url: string) =>
  new Promise((resolve, reject) => {
    const socket = connect(
      { host: '127.0.0.1', port: Number(url.split(':').at(-1)), rejectUnauthorized: false },
      () => {
        resolve(socket.getPeerCertificate().serialNumber);
        socket.destroy();
      },
    ).on('error', reject);
  });

function signedLoad({ operator, credentials, node }: RealCluster) {
  const s3 = async (name, method, path, body) => {
    const objects = new Objects(operator.spec, new URL(node(name).s3).host, credentials);
    const response = await objects.request(method, 'test', path.slice('/test/'.length), {
      body: body && Readable.from([body]),
    });
    return { status: response?.statusCode ?? 404, body: response ? await buffer(response) : '' };
  };
  return new Workload({ s3 });
}

test.skipIf(lacks('nbdinfo'))(
  'certificates near their end are named, and renewing and revoking them fails no request',
  async () => {
    const cluster = await startCluster({ secure: true, witness: true });
    const { dir } = cluster;
    const certs = join(dir, 'certs');
    await cluster.cli('volume create disk --size 1GiB');
    await cluster.cli('certs client vm --volume disk');
    await cluster.cli('certs init --renew --days 10');
    const vm = scratch();
    cpSync(join(certs, 'nbd-clients/vm'), vm, { recursive: true });
    const attached = await attach(cluster, `disk --socket ${dir}/nbd --certs ${vm}`);
    const watch = backgroundCli(cluster.config, 'watch --json');
    const hook = backgroundCli(cluster.config, 'hook --pile b --exec /bin/true --json');
    const [load, disk] = [signedLoad(cluster), await NbdClient.open(attached.uri, '')];
    await load.start('a1', 'b1');
    let isWriting = true;
    const writing = (async () => {
      while (isWriting) {
        const data = randomBytes(65536);
        await disk.must(WRITE, 0, data);
        expect((await disk.must(READ, 0, data.length)).equals(data)).toBe(true);
        await new Promise((resolve) => setTimeout(resolve, 20));
      }
    })();
    writing.catch(() => {});

    const endpoints = [...cluster.operator.spec.piles, cluster.operator.spec.witness].flatMap(({ etcd }) => etcd);
    for (const name of ['node a1 expires', 'node b1 expires', 'the operator', 'vm', 'NBD client', ...endpoints])
      await expect.poll(() => problemsOf(cluster)).toContain(name);
    expect(await cluster.health()).toBe('degraded');
    const checks = (await cluster.operator.doctor()).filter(({ topic }) => topic === 'certificates');
    expect(checks.filter(({ result }) => result === 'warning').map(({ subject }) => subject)).toEqual([
      'node a1',
      'node b1',
      'operators',
      'etcd',
      'NBD clients',
    ]);
    const ending = async () =>
      [...(await metricsOf(cluster, 'a1')).matchAll(/^pilebridge_seen_cert\w+\{kind="(.*)",name="(.*)"\} (\d+)/gm)]
        .filter(([, , , end]) => end * 1000 < Date.now() + 30 * 86_400_000)
        .map(([, kind, name]) => `${kind} ${name}`)
        .sort();
    // Status may have had it from the other node, which looks at other times.
    await expect
      .poll(ending)
      .toEqual([
        `etcd ${endpoints[0]}`,
        `etcd ${endpoints[2]}`,
        'nbd-client nbd-client',
        'nbd-client vm',
        'operator operator',
      ]);

    // Only the client's own copy is old now, and only its node can know.
    await cluster.cli('certs init --renew');
    await expect
      .poll(() => problemsOf(cluster))
      .toMatch(/^The certificate of NBD client vm, as seen on node a1, expires[^\n]*$/);
    cpSync(join(certs, 'nbd-clients/vm'), vm, { recursive: true });
    await expect.poll(() => problemsOf(cluster)).toBe('');
    const { s3, admin, nbd } = cluster.node('b1');
    const served = [s3, admin, cluster.operator.spec.piles[1].nodes[0].interconnect].map(servedAt);
    expect(await Promise.all(served)).toEqual(served.map(() => serialIn(join(certs, 'node-b1.pem'))));

    // Whatever still showed an old certificate, at either end, would be shut out by this.
    for (const name of ['node-a1', 'node-b1', 'operator', 'etcd-a', 'etcd-b', 'witness', 'vm'])
      expect((await cluster.cli(`certs revoke ${name} --replaced --yes`)).revoked).toHaveLength(2);
    for (const node of ['a1', 'b1'])
      await expect.poll(() => metricsOf(cluster, node)).toContain('\npilebridge_revoked_certificates 14\n');
    await load.progress();
    await expect.poll(() => problemsOf(cluster)).toBe('');
    cpSync(join(certs, 'nbd-clients/vm'), vm, { recursive: true });
    await cluster.cli('switchover --new-primary b --yes');
    await expect.poll(() => hook.stdout).toMatch(/"primary".*\n$/);
    const last = () => JSON.parse(watch.stdout.split('\n').at(-2));
    await expect.poll(last).toMatchObject({ health: 'ok', piles: [{}, { state: 'PRIMARY' }] });
    await succeeds('nbdinfo', '--size', `${nbd}/disk?tls-certificates=${vm}`);
    isWriting = false;
    await Promise.all([writing, load.stop()]);
    expect(load.failures).toEqual([]);
    await load.verify('a1');
  },
);

/** A secure cluster whose node b1 has a copy of the secrets in `own`, as on a host of its own. */
async function withOwnCopy() {
  const cluster = await startCluster({ secure: true, faults: true });
  const [own, file] = [scratch(), cluster.piles[1].config];
  const handOut = (...names: string[]) =>
    names.forEach((name) => cpSync(join(cluster.dir, name), join(own, name), { recursive: true }));
  handOut('certs', 'keys.yaml');
  writeFileSync(file, readFileSync(file, 'utf8').replace(/(certs|keys): .*\//g, `$1: ${own}/`));
  await cluster.kill({ node: 'b1' });
  await cluster.start({ node: 'b1' });
  await expect.poll(cluster.health).toBe('ok');
  return { cluster, own, handOut };
}

test('wrong files leave a node with what it had, and they and keys that differ show in its health', async () => {
  const { cluster, own, handOut } = await withOwnCopy();
  const [certs, b1] = [join(own, 'certs'), cluster.node('b1')];
  const inUse = serialIn(join(certs, 'node-b1.pem'));
  const foreign = join((await prepareCluster({ secure: true })).dir, 'certs');
  const pair = (from: string) =>
    ['pem', 'key'].forEach((end) => cpSync(`${from}.${end}`, join(certs, `node-b1.${end}`)));
  const halve = (path: string) => writeFileSync(path, readFileSync(path).subarray(0, 100));
  await cluster.cli('certs init --renew');
  for (const [spoil, cause] of [
    [() => handOut('certs/node-b1.pem'), 'does not go with node-b1.key'],
    [() => halve(join(certs, 'node-b1.pem')), 'node-b1.pem is cut short'],
    [() => pair(join(certs, 'node-a1')), 'is for node-a1, not for node-b1'],
    [() => pair(join(foreign, 'node-b1')), 'is from another CA than ca.pem'],
    [() => cpSync(join(foreign, 'ca.pem'), join(certs, 'ca.pem')), 'comes with none of the CAs in use'],
    [() => rmSync(join(certs, 'nbd-ca.pem')), 'nbd-ca.pem: it does not exist'],
    [() => halve(join(certs, 'revoked.crl')), 'revoked.crl is cut short'],
  ] as const) {
    spoil();
    await expect
      .poll(() => problemsOf(cluster))
      .toMatch(new RegExp(`Node b1 goes on with the certificates that it had.*${cause}`));
    expect([await servedAt(b1.s3), await codeOf(sdk(cluster, 'b1').listBuckets())]).toEqual([inUse, 'ok']);
  }
  expect(await metricsOf(cluster, 'b1')).toContain('pilebridge_credential_flaws{files="certificates"} 3');
  await cluster.cli('doctor', 1);
  handOut('certs');
  await expect.poll(cluster.health).toBe('ok');
  expect(await servedAt(b1.s3)).toBe(serialIn(join(certs, 'node-b1.pem')));

  const key = await cluster.cli('keys create');
  await expect
    .poll(() => problemsOf(cluster))
    .toMatch(/keys files differ.*2 keys \(\w+\) on node a1; 1 key \(\w+\) on node b1/);
  const fingerprints = async () =>
    new Set(
      await Promise.all(
        ['a1', 'b1'].map(async (node) => /fingerprint\{file="keys"\} (\d+)/.exec(await metricsOf(cluster, node))[1]),
      ),
    );
  expect((await fingerprints()).size).toBe(2);
  const text = readFileSync(join(cluster.dir, 'keys.yaml'), 'utf8');
  writeFileSync(join(own, 'keys.yaml'), text.replace(key.secretKey, `"${key.secretKey}`));
  await expect.poll(() => problemsOf(cluster)).toMatch(/Node b1 goes on with the keys that it had.*keys.yaml:\d+/);
  const shown = JSON.stringify([
    await cluster.cli('doctor', 1),
    await cluster.cli('status'),
    await metricsOf(cluster, 'b1'),
  ]);
  expect([shown.includes(key.secretKey), await codeOf(sdk(cluster, 'b1').listBuckets())]).toEqual([false, 'ok']);
  writeFileSync(join(own, 'keys.yaml'), text.replace(key.secretKey, 'another-secret-of-the-same-key'));
  await expect.poll(() => problemsOf(cluster)).toMatch(/^The keys files differ.*2 keys.*2 keys/);
  writeFileSync(join(own, 'keys.yaml'), `# The same keys.\n${text}`);
  await expect.poll(cluster.health).toBe('ok');
  expect((await fingerprints()).size).toBe(1);
});

test.skipIf(lacks('qemu-io'))('a revoked NBD client, operator or node is cut off, and a stale list shows', async () => {
  const { cluster, own, handOut } = await withOwnCopy();
  const certs = join(cluster.dir, 'certs');
  await cluster.cli('volume create disk --size 1GiB');
  await cluster.cli('certs client vm');
  const qemuArgs = (node: string, client: string) => [
    ...['--object', `tls-creds-x509,id=tls,endpoint=client,dir=${certs}/${client}`, '--image-opts'],
    `driver=nbd,host=127.0.0.1,port=${new URL(cluster.node(node).nbd).port},export=disk,tls-creds=tls`,
  ];
  const reads = async (node: string, client: string) =>
    (await exec('qemu-io', [...qemuArgs(node, client), '-c', 'read 0 4k'])).code === 0;
  const qemu = background('qemu-io', qemuArgs('a1', 'nbd-clients/vm'));
  qemu.child.stdin.write('read 0 4k\n');
  await expect.poll(() => qemu.stdout).toContain('read 4096/4096');

  expect(await cluster.cli('certs revoke vm --dry-run')).toMatchObject({ changed: true, written: [] });
  expect((await cluster.cli('certs revoke vm --yes')).warnings).toEqual([expect.stringContaining('locked out')]);
  expect(await cluster.cli('certs revoke vm --yes')).toMatchObject({ changed: false, written: [] });
  await expect.poll(() => (qemu.child.stdin.write('read 0 4k\n'), qemu.stdout)).toContain('read failed');
  await expect
    .poll(() => problemsOf(cluster))
    .toMatch(/differ: 1 certificate \(\w+\) on this host and node a1; 0 certificates \(\w+\) on node b1/);
  expect([
    await reads('a1', 'nbd-clients/vm'),
    await reads('b1', 'nbd-clients/vm'),
    await reads('a1', 'nbd-client'),
  ]).toEqual([false, true, true]);
  handOut('certs/revoked.crl');
  await expect.poll(cluster.health).toBe('ok');
  rmSync(join(own, 'certs/revoked.crl'));
  await expect.poll(() => problemsOf(cluster)).toContain('revoked.crl lacks 1 revoked certificate');
  expect(await reads('b1', 'nbd-clients/vm')).toBe(false);
  await cluster.cli('certs client vm');
  expect(await reads('b1', 'nbd-clients/vm')).toBe(true);

  const [ca, cert, key] = ['ca.pem', 'operator.pem', 'operator.key'].map((file) => readFileSync(join(certs, file)));
  const report = () => https(`${cluster.node('a1').admin}/report`, { ca, cert, key });
  const open = connect({ host: '127.0.0.1', port: Number(new URL(cluster.node('a1').admin).port), ca, cert, key });
  // A request now and then keeps the node from closing it for its silence.
  const isOpen = () => (open.write('GET /health HTTP/1.1\r\nHost: a1\r\n\r\n'), !open.destroyed);
  open.on('error', () => {}).resume();
  expect([(await report()).slice(0, 3), isOpen()]).toEqual(['200', true]);
  await cluster.cli(`certs revoke --serial ${new X509Certificate(cert).serialNumber} --yes`);
  expect((await cluster.cli('status', 2)).error.message).toMatch(/operator.pem is revoked/);
  await expect.poll(isOpen).toBe(false);
  expect(await report()).not.toMatch(/^200/);
  expect((await cluster.cli('certs init')).written).toEqual(['replaced.txt', 'operator.key', 'operator.pem']);
  handOut('certs');
  await expect.poll(cluster.health).toBe('ok');

  await cluster.cli('certs revoke node-b1 --yes');
  await expect.poll(() => metricsOf(cluster, 'a1')).toContain('pilebridge_peer_up{peer="b1",pile="b"} 0');
  await expect.poll(() => metricsOf(cluster, 'b1')).toContain('pilebridge_peer_up{peer="a1",pile="a"} 0');
  await expect.poll(() => problemsOf(cluster)).toContain('node-b1 shows a revoked certificate');
  await cluster.cli('certs init');
  handOut('certs');
  await expect.poll(cluster.health).toBe('ok');
  await sdk(cluster, 'a1').putObject({ Bucket: 'test', Key: 'key', Body: 'value' });
});

test('a folder of the first release serves without a list, keeps its names, and can revoke', async () => {
  const old = (...args: string[]) => succeeds(process.execPath, buildRelease(), ...args);
  const { dir, config, ...cluster } = await prepareCluster({ secure: true });
  const certs = join(dir, 'certs');
  rmSync(certs, { recursive: true });
  await old('certs', 'init', '--config', config, '--host', 's3.example');
  await old('dev', 'up', '--dir', dir);
  const problems = async () => (await cluster.cli('status')).problems;
  await cluster.kill({ node: 'a1' });
  await cluster.start({ node: 'a1' });
  await expect.poll(problems).toEqual([]);
  expect(existsSync(join(certs, 'revoked.crl'))).toBe(false);
  await cluster.cli('certs init --renew');
  expect(new X509Certificate(readFileSync(join(certs, 'node-b1.pem'))).subjectAltName).toContain('DNS:s3.example');
  await cluster.cli('certs revoke operator --replaced --yes');
  await expect.poll(problems).toEqual([expect.stringContaining('Node b1 runs a release that accepts revoked')]);
  await cluster.kill({ node: 'b1' });
  await cluster.start({ node: 'b1' });
  await expect.poll(problems).toEqual([]);
});
