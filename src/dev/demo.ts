import { spawn } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { cp, mkdtemp, rename, rm, writeFile } from 'node:fs/promises';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { walk } from '../operator/data/transfer.js';
import { send } from '../operator/nodes/http.js';
import { sleep, systemClock } from '../runtime/clock.js';
import { PilebridgeError, required } from '../runtime/errors.js';
import { shellWord } from '../runtime/text.js';
import { formatDuration } from '../runtime/units.js';
import { DemoDisk } from './demo-disk.js';
import { findEtcd } from './etcd-binary.js';
import { LocalCluster } from './local-cluster.js';
import { CLI_PATH } from './members.js';

const WRITES_BEFORE_KILL = 50;
const MAX_WRITES = 5000;

/** The digest of each key's content. */
type Contents = Map<string, string>;

async function digestOf(content: AsyncIterable<Buffer> | Buffer[]): Promise<string> {
  const hash = createHash('sha256');
  for await (const piece of content) hash.update(piece);
  return hash.digest('hex');
}

async function contentsOf(folder: string, prefix: string): Promise<Contents> {
  const contents: Contents = new Map();
  for await (const { path, key } of walk(folder, prefix, [])) contents.set(key, await digestOf(createReadStream(path)));
  return contents;
}

/** Writes until the node dies. Returns the key whose outcome is unknown. */
async function writeUntilCut(s3: string, expected: Contents, onWrite: (count: number) => void): Promise<string> {
  for (let count = 0; ; count++) {
    const [key, bytes] = [`live/${count}`, randomBytes(4096)];
    const request = { method: 'PUT', path: `/demo/${key}`, body: Readable.from([bytes]), timeoutMs: 15_000 };
    const status =
      count < MAX_WRITES &&
      (await send(s3.replace('http://', ''), request).then(
        (reply) => reply.resume().statusCode,
        () => 0,
      ));
    if (status !== 200) return key;
    expected.set(key, await digestOf([bytes]));
    onWrite(count + 1);
  }
}

async function freeAddress(): Promise<string> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return `127.0.0.1:${port}`;
}

async function tour(dir: string, from: string, say: (line: string) => void, signal: AbortSignal): Promise<number> {
  const env = { ...process.env, PILEBRIDGE_CONFIG: join(dir, 'cluster.yaml') };
  const run = async (...args: string[]): Promise<void> => {
    say(`$ pilebridge ${args.map(shellWord).join(' ')}`);
    const child = spawn(process.execPath, [CLI_PATH, ...args], { env, signal, stdio: ['ignore', 'pipe', 'pipe'] });
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (text: Buffer) => say(text.toString().trimEnd().replace(/^/gm, '  ')));
    const [code] = (await once(child, 'close')) as [number | null];
    if (code !== 0)
      throw new PilebridgeError(
        'FAULT',
        `The demo stopped, because "${args.join(' ')}" failed.`,
        'Its output above says why.',
      );
  };
  const expected = await contentsOf(from, 'files');

  say('\n# Start two piles, each with its own etcd, and store a folder.');
  await run('dev', 'up', '--dir', dir);
  say(`$ export PILEBRIDGE_CONFIG=${shellWord(join(dir, 'cluster.yaml'))}`);
  await run('put', from, 'demo/files');

  say('\n# Attach a volume, and keep writing to it from here on, as a virtual machine would.');
  await run('volume', 'create', 'disk', '--size', '1GiB');
  const attach = ['volume', 'attach', 'disk', '--listen', await freeAddress(), '--holder', 'demo'];
  say(`$ pilebridge ${attach.join(' ')} &`);
  const disk = await DemoDisk.start(attach, env, signal);

  say('\n# Kill the primary pile while clients write to it.');
  const { s3, dataDir } = required((await LocalCluster.open(dir)).status().piles[0]?.nodes[0], 'node');
  let written = 0;
  const writer = writeUntilCut(s3, expected, (count) => (written = count));
  while (written < WRITES_BEFORE_KILL && !(await Promise.race([writer, sleep(systemClock, 20)])))
    signal.throwIfAborted();
  await run('dev', 'kill', '--pile', 'a', '--dir', dir);
  const unknown = await writer;
  say(`# ${written} puts were acknowledged. Service is paused until an operator decides.`);
  await run('status');
  await run('failover', '--pile', 'a', '--new-primary', 'b', '--yes');

  say('\n# Back up the folder of node a1. Overwrite and delete while pile a is away.');
  await cp(dataDir, join(dir, 'backup'), { recursive: true });
  const changed = randomBytes(3_000_000);
  await writeFile(join(dir, 'changed'), changed);
  await run('put', join(dir, 'changed'), 'demo/live/0');
  expected.set('live/0', await digestOf([changed]));
  await run('rm', 'demo/live/1');
  expected.delete('live/1');

  say('\n# Bring pile a back. Only what it missed is copied, in three stages.');
  await run('dev', 'start', '--pile', 'a', '--dir', dir);
  await run('rejoin', '--pile', 'a', '--yes');
  say('\n# Restore a1 from that backup. It is found out before it serves, and refilled.');
  await run('dev', 'kill', '--node', 'a1', '--dir', dir);
  await rm(dataDir, { recursive: true });
  await rename(join(dir, 'backup'), dataDir);
  await run('dev', 'start', '--node', 'a1', '--dir', dir);
  await run('status');
  await run('failover', '--pile', 'a', '--yes');
  await run('rejoin', '--pile', 'a', '--yes');
  await run('switchover', '--new-primary', 'a', '--yes');
  await run('history');

  say('\n# Read everything back from pile a, and compare every byte.');
  await disk.finish();
  say(
    `# The volume took ${disk.writes} writes with no error, and has them all. The longest waited ${formatDuration(disk.longestWaitMs)}.`,
  );
  await run('get', 'demo', join(dir, 'back'));
  const found = await contentsOf(join(dir, 'back'), '');
  const wrong = [...new Set([...expected.keys(), ...found.keys()])].filter(
    (key) => key !== unknown && expected.get(key) !== found.get(key),
  );
  if (wrong.length > 0)
    throw new PilebridgeError(
      'FAULT',
      `${wrong.length} objects came back wrong, such as ${wrong[0] ?? ''}.`,
      'If the folder did not change meanwhile, report this as a bug.',
    );
  return expected.size;
}

/** The guided tour, on a temporary local cluster. Returns how many objects were compared. */
export async function runDemo(from: string, say: (line: string) => void, signal: AbortSignal): Promise<number> {
  await findEtcd(say);
  const dir = await mkdtemp(join(tmpdir(), 'pilebridge-demo-'));
  const ended = new AbortController();
  try {
    return await tour(dir, from, say, AbortSignal.any([signal, ended.signal]));
  } finally {
    ended.abort();
    await (await LocalCluster.open(dir).catch(() => null))?.down();
    await rm(dir, { recursive: true, force: true });
  }
}
