import { closeSync, existsSync, openSync } from 'node:fs';
import { readdir, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { tryLock } from 'fs-native-extensions';
import { messageOf, PilebridgeError } from '../runtime/errors.js';
import { makeDurableFolder, syncPath } from '../runtime/files.js';
import type { Random } from '../runtime/random.js';
import {
  DISK_FORMAT,
  encodeIdentity,
  type Identity,
  migrateIdentityFile,
  type Owner,
  readIdentityFile,
} from './identity.js';

const STORE = 'store';
const IDENTITY = 'identity.json';

/** Null if the folder has no store. A damaged identity is returned too, marked as such. */
export function readIdentity(dataDir: string): Promise<Identity | null> {
  return readIdentityFile(join(dataDir, STORE, IDENTITY)).catch((error: unknown) => {
    throw error instanceof PilebridgeError ? error : unusable(dataDir, error);
  });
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
    const found = await readIdentity(this.#path);
    if (found?.damaged) {
      throw new PilebridgeError(
        'FAULT',
        `${join(this.storePath, IDENTITY)} is damaged. Nothing was changed.`,
        'Put back this one file from any backup of the store: it never changes. Without one, fail this pile over, move the data folder aside, start the node and rejoin the pile.',
      );
    }
    if (found?.cluster === owner.cluster && found.node === owner.node) return found;
    if (found || (existsSync(this.storePath) && (await readdir(this.storePath)).length > 0)) {
      const what = found ? `the store of node ${found.node} of cluster ${found.cluster}` : `files, but no ${IDENTITY}`;
      throw new PilebridgeError(
        'REFUSED',
        `${this.storePath} holds ${what}.`,
        `Give node ${owner.node} a folder of its own.`,
      );
    }
    await this.#removeLeftovers();
    const identity = { ...owner, storeId: random.id(), format: DISK_FORMAT, damaged: false };
    const fresh = `${this.storePath}.new`;
    await makeDurableFolder(fresh);
    await writeFile(join(fresh, IDENTITY), encodeIdentity(identity), { flush: true });
    await syncPath(fresh);
    await rename(fresh, this.storePath);
    await syncPath(this.#path);
    return identity;
  }

  /** For when the store's files have confirmed its identity. From here on, older releases refuse the store. */
  async confirm(identity: Identity): Promise<void> {
    if (identity.format < DISK_FORMAT) await migrateIdentityFile(join(this.storePath, IDENTITY), identity);
    await this.#removeLeftovers();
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
