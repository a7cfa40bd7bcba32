import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadPackageDefinition, Server, ServerCredentials, status } from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { expect, onTestFinished, test } from 'vitest';
import { parseClusterFile } from '../../dist/config/cluster-file.js';
import { openStore } from '../../dist/distconf/open.js';
import { checkEtcdMember } from '../../dist/operator/health/etcd-member.js';
import { initEtcd } from '../../dist/operator/index.js';
import { systemClock } from '../../dist/runtime/clock.js';
import { oneEtcd, slowLink } from '../support/etcd.js';
import { lacks } from '../support/programs.js';
import { scratch, startCluster } from '../support/real-cluster.js';
import { succeeds } from '../support/volumes.js';

/** Longer than any test may take, so a call that returns has not waited for it. */
const FOREVER_MS = 86_400_000;

/** The sample cluster, with pile a's etcd at `endpoint`. */
function specFor(endpoint: string, password: string | null = 'password') {
  const dir = scratch();
  writeFileSync(join(dir, 'password'), password ?? '');
  const text = readFileSync('config/two-piles.yaml', 'utf8')
    .replace('etcd.dc1.example:2379', endpoint)
    .replace(/^ +certs:.*\n.*/m, password ? '  { etcdUser: pilebridge, etcdPasswordFile: password }' : '');
  return parseClusterFile(Buffer.from(text), join(dir, 'cluster.yaml'));
}

function storeOf(spec, endpoints = spec.piles[0].etcd) {
  const store = openStore(spec, endpoints, systemClock);
  onTestFinished(() => store.close());
  const put = (key: string, value = 'value') =>
    store.transact({ guard: { key: 'absent', revision: 0n }, puts: [[key, value]] }, FOREVER_MS);
  return Object.assign(store, { put });
}

test.skipIf(lacks('etcdctl'))('a client logs in again when a restored etcd lets its token time out', async () => {
  const etcd = await oneEtcd();
  const stop = await etcd.start('first');
  const spec = specFor(await slowLink(etcd.port + 2, etcd.port, 50));
  await initEtcd(spec, { pile: 'a' });
  const writer = storeOf(spec);
  await writer.put('kept');
  const snapshot = join(etcd.dir, 'snapshot');
  const root = readFileSync(join(spec.security.etcdPasswordFile, '../etcd-root-password'), 'utf8').trim();
  await succeeds('etcdctl', `--endpoints=${etcd.endpoint}`, `--user=root:${root}`, 'snapshot', 'save', snapshot);
  await Promise.all(Array.from({ length: 300 }, (_, index) => writer.put(`lost${index}`)));
  // Its token names a place in the log that the restored etcd has not reached.
  const store = storeOf(spec);
  expect((await store.get('lost0', 20_000)).value).toBe('value');

  await stop();
  await succeeds('etcdctl', 'snapshot', 'restore', snapshot, `--data-dir=${etcd.dir}/second`, ...etcd.member);
  await etcd.start('second');
  await expect.poll(async () => (await store.get('kept', 1500)).value).toBe('value');
  expect((await store.get('lost0', 20_000)).value).toBeNull();
});

test("errors carry etcd's own cause, and one that lasts ends the call at once", async () => {
  const etcd = await oneEtcd();
  const spec = specFor(etcd.endpoint);
  const causeOf = (call: Promise<unknown>) =>
    call.then(String, ({ code, message }) => `${code} ${message.replace(/^etcd at [\d.:, ]+: /, '')}`);
  const read = (from) => causeOf(storeOf(from).get('key', FOREVER_MS));
  expect(await read(spec)).toBe('UNREACHABLE connection refused');

  await etcd.start('data', '--quota-backend-bytes=2000000');
  expect(await read(spec)).toMatch(/^UNREACHABLE authentication is not enabled, .*"pilebridge etcd init"$/);
  expect([(await initEtcd(spec, { pile: 'a' })).changed, (await initEtcd(spec, { pile: 'a' })).changed]).toEqual([
    true,
    false,
  ]);
  expect([
    await read(specFor(etcd.endpoint, 'wrong')),
    await read(specFor(etcd.endpoint, null)),
    await read({ ...spec, name: 'other' }),
    await causeOf(storeOf(spec).put('large', 'x'.repeat(1_700_000))),
  ]).toEqual(
    ['authentication failed', 'user name is empty', 'permission denied', 'request is too large'].map((words) =>
      expect.stringMatching(`^UNREACHABLE ${words}`),
    ),
  );
  await expect(initEtcd(specFor(etcd.endpoint, 'wrong'), { pile: 'a' })).rejects.toThrow('authentication failed');

  // A member that is down must not hide what the other says.
  const store = storeOf(spec, [etcd.endpoint, `127.0.0.1:${etcd.port + 2}`]);
  const full = expect.stringMatching(/^UNREACHABLE database space exceeded, /);
  await expect.poll(() => causeOf(store.put('filler', 'x'.repeat(300_000)))).toEqual(full);
  const never = { guard: { key: 'filler', revision: -1n }, puts: [['probe', '']] };
  await expect.poll(() => causeOf(store.transact(never, FOREVER_MS))).toEqual(full);
  expect(await checkEtcdMember(spec, etcd.endpoint)).toMatchObject({
    result: 'fault',
    detail: expect.stringContaining('NOSPACE'),
  });
});

test('with etcdUser, an emptied etcd shows its real cause, and the command that it names mends it', async () => {
  const cluster = await startCluster({ secure: true, witness: true });
  await cluster.kill({ etcd: 'b' });
  rmSync(cluster.piles[1].etcd[0].dataDir, { recursive: true });
  await cluster.start({ etcd: 'b' });
  const fresh = async () =>
    (await cluster.cli('doctor', 1)).checks.find(({ subject }) => subject.includes('pile b at'));
  await expect
    .poll(async () => (await fresh()).detail)
    .toMatch(/authentication is not enabled.*"pilebridge etcd init"/);
  expect((await cluster.cli('etcd init')).etcd).toEqual([
    { pile: 'a', changed: false },
    { pile: 'b', changed: true },
    { pile: null, changed: false },
  ]);
  await expect.poll(cluster.health).toBe('ok');
  await cluster.kill({ pile: 'a' });
  await cluster.cli('failover --pile a --yes');
  expect((await cluster.cli('etcd init --timeout 1s', 4)).error.message).toMatch(/pile a .*connection refused/);
  await cluster.cli('etcd init --pile z', 2);
});

/** etcd 3.6.0 to 3.6.11 and 3.5.28 to 3.5.31, towards a user who is not root. From 3.5.29 on, that user may list alarms. */
async function startStandIn(state: { hasLeader: boolean; alarms: object[] | null }) {
  const { etcdserverpb } = loadPackageDefinition(
    loadSync('node_modules/etcd3/proto/rpc.proto', { keepCase: true, enums: String }),
  );
  const server = new Server();
  const denied = { code: status.PERMISSION_DENIED, details: 'etcdserver: permission denied' };
  server.addService(etcdserverpb.Auth.service, { Authenticate: (_, reply) => reply(null, { token: 'token.1' }) });
  server.addService(etcdserverpb.Maintenance.service, {
    Status: (_, reply) => reply(denied),
    Alarm: (_, reply) => (state.alarms ? reply(null, { alarms: state.alarms }) : reply(denied)),
  });
  server.addService(etcdserverpb.KV.service, {
    Range({ request, metadata }, reply) {
      if (metadata.get('token')[0] !== 'token.1' || !String(request.key).startsWith('/pilebridge/example/'))
        reply(denied);
      else if (state.hasLeader || request.serializable) reply(null, { kvs: [] });
      else reply({ code: status.UNAVAILABLE, details: 'etcdserver: request timed out' });
    },
  });
  onTestFinished(() => server.forceShutdown());
  const port = await new Promise((resolve) =>
    server.bindAsync('127.0.0.1:0', ServerCredentials.createInsecure(), (_, bound) => resolve(bound)),
  );
  return `127.0.0.1:${port}`;
}

test('doctor falls back to a read where only root may ask for the status', async () => {
  const state = { hasLeader: true, alarms: null };
  const endpoint = await startStandIn(state);
  const check = () => checkEtcdMember(specFor(endpoint), endpoint);
  expect(await check()).toMatchObject({ result: 'ok', detail: expect.stringContaining('only to root') });
  state.alarms = [{ memberID: 7, alarm: 'Nospace' }];
  expect(await check()).toMatchObject({ result: 'fault', detail: 'memberID:7 alarm:Nospace' });
  Object.assign(state, { hasLeader: false, alarms: [] });
  expect(await check()).toMatchObject({ result: 'fault', detail: expect.stringMatching(/: request timed out\.$/) });
});
