import { execFile } from 'node:child_process';
import { randomBytes, randomInt } from 'node:crypto';
import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { afterAll, expect, onTestFinished, vi } from 'vitest';
import { execute } from '../../dist/cli/main.js';
import { LocalCluster } from '../../dist/dev/local-cluster.js';
import { CLI_PATH } from '../../dist/dev/members.js';
import { Cluster } from '../../dist/operator/cluster.js';
import { Objects } from '../../dist/operator/data/objects.js';
import { send } from '../../dist/operator/nodes/http.js';

/** Is given what must run at the end of a test, or of a file. */
type AtEnd = (cleanUp: () => unknown) => void;

export function scratch(atEnd: AtEnd = onTestFinished) {
  const dir = mkdtempSync(join(tmpdir(), 'pilebridge-test-'));
  atEnd(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

export function run(args: string[], env = {}): Promise<{ code: number | string; stdout: string; stderr: string }> {
  return new Promise((resolve) => {
    execFile(process.execPath, [CLI_PATH, ...args], { env: { ...process.env, ...env } }, (error, stdout, stderr) =>
      resolve({ code: error?.signal ?? error?.code ?? 0, stdout, stderr }),
    );
  });
}

/** The same code as `run`, without the second that a process takes to start. One at a time. */
export async function runHere(args: string[], env: Record<string, string> = {}) {
  const output = { stdout: '', stderr: '' };
  const spies = (['stdout', 'stderr'] as const).map((name) =>
    vi.spyOn(process[name], 'write').mockImplementation((text) => Boolean((output[name] += text))),
  );
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  try {
    return { code: await execute(CLI_PATH, args), ...output };
  } finally {
    spies.forEach((spy) => spy.mockRestore());
    vi.unstubAllEnvs();
  }
}

/** The environment in which a process dies after so many writes of a config record, once the path `armed` exists. */
export const dying = (after: number, armed: string) => ({
  NODE_OPTIONS: `--import ${new URL('./die-after-write.js', import.meta.url)}`,
  DIE_AFTER: String(after),
  ARMED: armed,
});

export function folderBytes(dir: string) {
  const names = readdirSync(dir, { recursive: true, encoding: 'utf8' }).filter((name) => !name.endsWith('ballast'));
  return names.reduce((total, name) => total + (statSync(join(dir, name), { throwIfNoEntry: false })?.size ?? 0), 0);
}

export async function http(url: string, method: string, path: string, body?: Buffer, headers = {}) {
  const request = { method, path, headers, timeoutMs: 60_000, ...(body && { body: Readable.from([body]) }) };
  const response = await send(url.replace('http://', ''), request);
  return { status: response.statusCode, headers: response.headers, body: await buffer(response) };
}

/** Real etcd and node processes, with the bucket `test`, stopped when the test ends. */
export async function startCluster(shape = {}, dir = scratch(), atEnd: AtEnd = onTestFinished) {
  // No load balancer needs time to notice a takedown.
  await LocalCluster.up(dir, { ...shape, set: { drainGrace: '300ms', ...shape.set } }, console.error);
  const cluster = await openCluster(dir, atEnd);
  (await (await Objects.connect(cluster.operator.spec)).request('PUT', 'test', '')).resume();
  return cluster;
}

/** One cluster of two nodes for several tests of a file. Each gets it healthy and led by pile a, with the earlier data. */
export function sharedCluster(shape = {}) {
  const cleanUps: (() => unknown)[] = [];
  const atEnd: AtEnd = (cleanUp) => void cleanUps.unshift(cleanUp);
  afterAll(async () => {
    for (const cleanUp of cleanUps) await cleanUp();
  });
  let cluster: RealCluster | undefined;
  return async () => {
    if (!cluster) return (cluster = await startCluster(shape, scratch(atEnd), atEnd));
    for (const pile of ['a', 'b']) await cluster.signal({ pile }, 'SIGCONT');
    for (const pile of ['a', 'b']) await cluster.start({ pile });
    for (const pile of ['a', 'b']) await cluster.operator.change({ kind: 'rejoin', pile });
    await cluster.operator.change({ kind: 'switchover', newPrimary: 'a' });
    await expect.poll(cluster.health).toBe('ok');
    return cluster;
  };
}

/** The files of a cluster, whose processes the test starts itself. */
export async function prepareCluster(shape = {}, dir = scratch()) {
  await LocalCluster.prepare(dir, shape);
  return openCluster(dir, onTestFinished);
}

async function openCluster(dir: string, atEnd: AtEnd) {
  const dev = () => LocalCluster.open(dir);
  const { config, piles, credentials } = (await dev()).status();
  const operator = await Cluster.open(config);
  atEnd(async () => {
    operator.close();
    await (await dev()).down();
  });
  const node = (name: string) => piles.flatMap(({ nodes }) => nodes).find((candidate) => candidate.name === name);
  const cluster = {
    dir,
    config,
    piles,
    credentials,
    node,
    operator,
    s3: (name: string, method: string, path: string, body?: Buffer, headers = {}) =>
      http(node(name).s3, method, path, body, headers),
    admin: (name: string, path: string) => http(node(name).admin, 'GET', path),
    report: async (name: string) => JSON.parse(String((await cluster.admin(name, '/report')).body)),
    /** A tablet's generation rises with each of its starts. */
    generations: async (name: string) =>
      (await cluster.report(name)).tablets.map((tablet) => [tablet.name, tablet.generation]),
    kill: async (selection) => (await dev()).kill(selection),
    start: async (selection) => (await dev()).start(selection),
    signal: async (selection, signal) => (await dev()).signal(selection, signal),
    isolate: async (site, fromWitnessToo = false) => (await dev()).isolate(site, fromWitnessToo),
    /** After `dev add-pile`. */
    learnNodes: async () => void piles.splice(0, Infinity, ...(await dev()).status().piles),
    states: async () => (await operator.list()).piles.map(({ state }) => state).join(' '),
    health: async () => (await operator.status()).status.health,
    /** Runs a command line, checks its exit code, and returns its JSON. */
    async cli(line: string, code = 0, file = config) {
      const args = [...line.split(' '), '--json', ...(line.startsWith('dev ') ? ['--dir', dir] : [])];
      const result = await (line.startsWith('node run') ? run : runHere)(args, { PILEBRIDGE_CONFIG: file });
      expect(result.code, `${line}\n${result.stdout}${result.stderr}`).toBe(code);
      return JSON.parse(result.stdout);
    },
  };

  return cluster;
}

export type RealCluster = Awaited<ReturnType<typeof startCluster>>;

const TWO_CHUNKS_BYTES = 1_100_000;

const same = (left: Buffer | null, right: Buffer | null) => (left && right ? left.equals(right) : left === right);

/** Clients that put, overwrite, delete and read their own keys, and remember what each key may hold. */
export class Workload {
  readonly failures: string[] = [];
  readonly wrongReads: string[] = [];
  acknowledged = 0;
  /** More than one value after a request whose outcome is unknown. Null is "deleted". */
  readonly #possible = new Map<string, (Buffer | null)[]>();
  #clients: Promise<void>[] = [];
  #running = false;
  /** Keeps its keys apart from those of an earlier test on the same cluster. */
  readonly #name = randomBytes(3).toString('hex');

  constructor(private readonly cluster: RealCluster) {
    onTestFinished(() => void (this.#running = false));
  }

  async start(...nodes: string[]) {
    this.#running = true;
    this.#clients = [0, 1, 2, 3].map(async (client) => {
      while (this.#running) {
        await this.#step(nodes[client % nodes.length], `/test/${this.#name}-${client}-${randomInt(25)}`);
        await new Promise((resolve) => setTimeout(resolve, 20));
      }
    });
    await this.progress();
  }

  async progress(count = 60) {
    const target = this.acknowledged + count;
    await expect.poll(() => this.acknowledged).toBeGreaterThan(target);
  }

  async stop() {
    this.#running = false;
    await Promise.all(this.#clients);
  }

  async verify(node: string) {
    for (const path of this.#possible.keys()) expect(await this.#read(node, path), path).toMatch(/^(200|404)$/);
    expect(this.wrongReads).toEqual([]);
  }

  async #read(node: string, path: string) {
    const { status, body } = await this.cluster.s3(node, 'GET', path);
    const found = status === 200 ? body : null;
    if (status !== 200 && status !== 404) return `${status} ${body}`;
    if (!(this.#possible.get(path) ?? [null]).some((value) => same(value, found)))
      this.wrongReads.push(`${path}: ${status}`);
    return String(status);
  }

  async #step(node: string, path: string) {
    const dice = randomInt(100);
    let outcome: string;
    if (dice < 25) outcome = await this.#read(node, path).catch(String);
    else {
      const value = dice < 40 ? null : randomBytes(dice < 97 ? randomInt(20_000) : TWO_CHUNKS_BYTES);
      this.#possible.set(path, [...(this.#possible.get(path) ?? [null]), value]);
      outcome = await this.cluster
        .s3(node, value ? 'PUT' : 'DELETE', path, value ?? undefined)
        .then(({ status, body }) => `${status} ${body}`.trim(), String);
      if (/^20[04]$/.test(outcome)) this.#possible.set(path, [value]);
    }
    if (/^(200|204|404)$/.test(outcome)) this.acknowledged += 1;
    else this.failures.push(`${node} ${path}: ${outcome}`);
  }
}
