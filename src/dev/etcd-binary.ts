import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, rename, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { messageOf, PilebridgeError } from '../runtime/errors.js';

const APT_TIMEOUT_MS = 300_000;
const INSTALL_HINT =
  'Install etcd 3.4 or later (such as with "brew install etcd"), and put it on the PATH or in PILEBRIDGE_ETCD.';

function onPath(program: string): string | undefined {
  return (process.env['PATH'] ?? '')
    .split(delimiter)
    .map((folder) => join(folder, program))
    .find(existsSync);
}

/** apt works for any user once its lists and cache are private. */
async function unpackFromApt(cache: string, binary: string): Promise<void> {
  await mkdir(cache, { recursive: true });
  const work = await mkdtemp(join(cache, 'apt-'));
  const run = (program: string, args: string[]): Promise<unknown> =>
    promisify(execFile)(program, args, { cwd: work, timeout: APT_TIMEOUT_MS });
  try {
    await mkdir(join(work, 'lists', 'partial'), { recursive: true });
    const options = ['-qq', '-o', `Dir::State::Lists=${join(work, 'lists')}`, '-o', `Dir::Cache=${work}`];
    // One broken source fails the update, though the lists that matter may have come.
    await run('apt-get', [...options, 'update']).catch(() => null);
    await run('apt-get', [...options, 'download', 'etcd-server']);
    await run('dpkg', ['-x', (await readdir(work)).find((name) => name.endsWith('.deb')) ?? '', 'root']);
    await rename(join(work, 'root', 'usr', 'bin', 'etcd'), binary);
  } catch (error) {
    throw new PilebridgeError('FAULT', `etcd could not be fetched with apt: ${messageOf(error)}`, INSTALL_HINT);
  } finally {
    await rm(work, { recursive: true, force: true });
  }
}

export async function findEtcd(say: (line: string) => void): Promise<string> {
  const named = process.env['PILEBRIDGE_ETCD'];
  if (named && !existsSync(named))
    throw new PilebridgeError('USAGE', `PILEBRIDGE_ETCD names ${named}, which does not exist.`, INSTALL_HINT);
  const cache = join(process.env['XDG_CACHE_HOME'] ?? join(homedir(), '.cache'), 'pilebridge');
  const cached = join(cache, 'etcd');
  const found = named || onPath('etcd');
  if (found || existsSync(cached)) return found ?? cached;
  if (!onPath('apt-get') || !onPath('dpkg')) throw new PilebridgeError('FAULT', 'etcd was not found.', INSTALL_HINT);
  say(`Unpacking etcd into ${cache}...`);
  await unpackFromApt(cache, cached);
  return cached;
}
