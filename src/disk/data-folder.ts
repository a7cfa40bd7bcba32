import { closeSync, existsSync, openSync } from 'node:fs';
import { readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { tryLock } from 'fs-native-extensions';
import { checkFormat, hasCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import { makeDurableFolder, syncPath } from '../runtime/files.js';
import type { Random } from '../runtime/random.js';

const DISK_FORMAT = 1;

const STORE = 'store';
const IDENTITY = 'identity.json';

export interface Owner {
  cluster: string;
  node: string;
}

export interface Identity extends Owner {
  storeId: string;
}

export async function readIdentity(dataDir: string): Promise<Identity | null> {
  const path = join(dataDir, STORE, IDENTITY);
  let identity: (Identity & { format?: unknown }) | null = null;
  try {
    identity = JSON.parse(await readFile(path, 'utf8')) as Identity;
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return null;
    if (!(error instanceof SyntaxError)) throw unusable(dataDir, error);
  }
  checkFormat(path, identity?.format, DISK_FORMAT);
  return identity;
}

function unusable(dataDir: string, error: unknown): PilebridgeError {
  const message = `Cannot use the data folder ${dataDir}: ${messageOf(error)}`;
  return new PilebridgeError('FAULT', message, 'Check its path in the cluster file, and its permissions.');
}

/** A node's data folder, held under a lock that the kernel drops when the process ends. */
export class DataFolder {
  readonly storePath: string;
  readonly #path: string;
  readonly #lock: number;

  private constructor(path: string, lock: number) {
    this.#path = path;
    this.#lock = lock;
    this.storePath = join(path, STORE);
  }

  static async lock(path: string): Promise<DataFolder> {
    let lock: number;
    try {
      await makeDurableFolder(path);
      lock = openSync(join(path, 'lock'), 'a');
    } catch (error) {
      throw unusable(path, error);
    }
    if (tryLock(lock)) return new DataFolder(path, lock);
    closeSync(lock);
    throw new PilebridgeError('REFUSED', `A running node holds the data folder ${path}.`, 'Stop that node first.');
  }

  /** The identity of the store, which is created if there is none. It appears whole or not at all. */
  async claim(owner: Owner, random: Random): Promise<Identity> {
    await this.#removeLeftovers();
    const found = await readIdentity(this.#path);
    if (found?.cluster === owner.cluster && found.node === owner.node) return found;
    if (found || (existsSync(this.storePath) && (await readdir(this.storePath)).length > 0)) {
      const what = found ? `the store of node ${found.node} of cluster ${found.cluster}` : `files, but no ${IDENTITY}`;
      throw new PilebridgeError(
        'REFUSED',
        `${this.storePath} holds ${what}.`,
        `Give node ${owner.node} a folder of its own.`,
      );
    }
    const identity = { ...owner, storeId: random.id() };
    const fresh = `${this.storePath}.new`;
    await makeDurableFolder(fresh);
    await writeFile(join(fresh, IDENTITY), JSON.stringify({ format: DISK_FORMAT, ...identity }), { flush: true });
    await syncPath(fresh);
    await rename(fresh, this.storePath);
    await syncPath(this.#path);
    return identity;
  }

  /** Removes the store, and nothing else in the folder. A crash leaves the whole store or none. */
  async wipe(): Promise<void> {
    await this.#removeLeftovers();
    await rename(this.storePath, `${this.storePath}.wiped`);
    await syncPath(this.#path);
    await this.#removeLeftovers();
  }

  unlock(): void {
    closeSync(this.#lock);
  }

  async #removeLeftovers(): Promise<void> {
    for (const suffix of ['.new', '.wiped']) await rm(this.storePath + suffix, { recursive: true, force: true });
  }
}
