// What stands in for files, LMDB and etcd in unit tests and the simulator. store-contract.test.ts holds them to the real ones.
const PAGE_BYTES = 4096;
const SECTOR_BYTES = 512;
const ZEROS = Buffer.alloc(PAGE_BYTES);

const failure = (code, message = code) => Object.assign(new Error(message), { code });

/** A sparse file that forgets, at a power loss, whatever was not synced. Pages are replaced, never changed. */
class MemoryFile {
  pages = new Map();
  length = 0;
  synced = { pages: new Map(), length: 0 };
  named = false;
  #dirty = new Set();
  /** The pages of a failed sync. As on ext4, no later one makes them durable while they stay in the cache. */
  stuck = new Set();

  read(offset, length) {
    const bytes = Buffer.alloc(Math.max(0, Math.min(length, this.length - offset)));
    for (let at = offset - (offset % PAGE_BYTES); at < offset + bytes.length; at += PAGE_BYTES)
      this.pages.get(at)?.copy(bytes, Math.max(0, at - offset), Math.max(0, offset - at));
    return bytes;
  }

  write(offset, bytes) {
    for (let at = offset - (offset % PAGE_BYTES); at < offset + bytes.length; at += PAGE_BYTES) {
      let page = bytes.subarray(Math.max(0, at - offset), at - offset + PAGE_BYTES);
      if (page.length < PAGE_BYTES) {
        const part = page;
        part.copy((page = Buffer.from(this.pages.get(at) ?? ZEROS)), Math.max(0, offset - at));
      }
      this.pages.set(at, page);
      this.#dirty.add(at);
    }
    this.length = Math.max(this.length, offset + bytes.length);
  }

  punch(offset, length) {
    for (const at of this.pages.keys())
      if (at >= offset && at < offset + length) this.#dirty.add(at) && this.pages.delete(at);
  }

  truncate(length) {
    this.write(length, ZEROS);
    this.punch(length, Infinity);
    this.length = length;
  }

  /** Returns what ends the sync. After a failed one the pages count as clean all the same, even those written meanwhile. */
  beginSync() {
    const { length, synced } = this;
    const pages = [...this.#dirty].map((at) => [at, this.pages.get(at)]);
    return (failed = false) => {
      if (failed) return this.pages.forEach((_, at) => this.#dirty.delete(at) && this.stuck.add(at));
      for (const [at, page] of pages) {
        if (this.pages.get(at) === page) this.#dirty.delete(at);
        if (!page) synced.pages.delete(at);
        else if (!this.stuck.has(at)) synced.pages.set(at, page);
      }
      synced.length = length;
    };
  }

  evict() {
    for (const at of this.stuck) {
      if (this.#dirty.has(at)) continue;
      this.stuck.delete(at);
      void (this.synced.pages.has(at) ? this.pages.set(at, this.synced.pages.get(at)) : this.pages.delete(at));
    }
  }

  losePower(survives, tears) {
    const { pages, synced } = this;
    let kept = false;
    for (const at of new Set([...pages.keys(), ...synced.pages.keys()])) {
      const [page, old] = [pages.get(at), synced.pages.get(at)];
      if (page === old || !survives()) continue;
      kept = true;
      if (!page) synced.pages.delete(at);
      else if (!tears) synced.pages.set(at, page);
      else {
        const torn = Buffer.from(page);
        for (let sector = 0; sector < PAGE_BYTES; sector += SECTOR_BYTES)
          if (!survives() && !survives()) (old ?? ZEROS).copy(torn, sector, sector, sector + SECTOR_BYTES);
        synced.pages.set(at, torn);
      }
    }
    this.length = synced.length = kept ? this.length : synced.length;
    this.pages = new Map(synced.pages);
    this.#dirty.clear();
    this.stuck.clear();
  }

  /** What a backup would read, all of it durable. */
  clone() {
    const { pages, length } = this;
    const state = () => ({ pages: new Map(pages), length });
    return Object.assign(new MemoryFile(), state(), { synced: state(), named: true });
  }

  flip(offset, bit = 0) {
    const at = offset - (offset % PAGE_BYTES);
    const page = Buffer.from(this.pages.get(at) ?? ZEROS);
    page[offset - at] ^= 1 << bit;
    for (const { pages } of [this, this.synced]) pages.set(at, page);
  }
}

export class MemoryFolder {
  files = new Map();
  failSync = false;
  failWrites = false;
  freeBytes = 64 << 20;
  /** Those whose removal is not synced. */
  #removed = new Map();
  /** Handles from before a power loss do nothing. */
  #life = 0;

  /** Each page that was not synced stays if `survives` says so, and with `tears` perhaps only in part. */
  losePower(survives = () => false, tears = false) {
    this.#life += 1;
    for (const [name, file] of this.#removed) if (!this.files.has(name) && !survives()) this.files.set(name, file);
    this.#removed.clear();
    for (const [name, file] of this.files) {
      if (!file.named) this.files.delete(name);
      file.losePower(survives, tears);
    }
  }

  /** A backup of what the page cache shows. */
  clone() {
    const copy = new MemoryFolder();
    for (const [name, file] of this.files) copy.files.set(name, file.clone());
    return copy;
  }

  /** Flips a bit wherever these bytes are stored. Returns whether they are. */
  rot(content) {
    const found = [...this.files.values()]
      .map((file) => [file, file.read(0, file.length).indexOf(content)])
      .filter(([, at]) => at >= 0);
    for (const [file, at] of found) file.flip(at);
    return found.length > 0;
  }

  /** `later` decides when each operation takes effect. */
  folder(later = async (work) => work()) {
    const { files } = this;
    const life = this.#life;
    const step =
      (work) =>
      (...args) =>
        life === this.#life ? later(() => work(...args)) : new Promise(() => {});
    const handleOf = (file) => ({
      read: (offset, length) => later(() => file.read(offset, length)),
      readNow: (offset, into) => file.read(offset, into.length).copy(into) === into.length,
      write: step((offset, parts) => {
        const bytes = Buffer.concat(parts);
        if (this.failWrites) throw failure('EIO');
        for (
          let at = offset - (offset % PAGE_BYTES);
          this.freeBytes === 0 && at < offset + bytes.length;
          at += PAGE_BYTES
        )
          if (!file.pages.has(at)) throw failure('ENOSPC');
        file.write(offset, bytes);
      }),
      evict: step(() => file.evict()),
      truncate: step((length) => file.truncate(length)),
      punch: step((offset, length) => file.punch(offset, length)),
      allocatedBytes: async () => file.pages.size * PAGE_BYTES,
      length: () => ([...files.values()].includes(file) ? file.length : 0),
      close: async () => {},
      sync: () =>
        step((end) => {
          end(this.failSync);
          if (this.failSync) throw failure('EIO');
        })(file.beginSync()),
    });
    return {
      list: async () =>
        [...files].map(([name, file]) => ({
          name,
          sizeBytes: file.length,
          allocatedBytes: file.pages.size * PAGE_BYTES,
        })),
      remove: step((name) => {
        if (files.has(name)) this.#removed.set(name, files.get(name));
        files.delete(name);
      }),
      rename: step((from, to) => {
        if (!files.has(from)) throw failure('ENOENT');
        if (from !== to && files.set(to, files.get(from))) files.delete(from);
      }),
      sync: step(() => {
        for (const file of files.values()) file.named = true;
        this.#removed.clear();
      }),
      space: async () => ({ totalBytes: 64 << 20, freeBytes: this.freeBytes }),
      open: step((name, mustExist) => {
        if (mustExist && !files.has(name)) throw failure('ENOENT');
        if (!files.has(name)) files.set(name, new MemoryFile());
        return handleOf(files.get(name));
      }),
    };
  }
}

/** Entries are replaced, never changed. A bad one is null. */
export class MemoryIndex {
  #entries = new Map();
  /** Sorted. */
  keys = [];
  /** Whether its file is there. */
  exists = false;
  /** Only a large index is sealed. A flipped bit leaves the seal intact, as rot does. */
  isLarge = false;
  isSealed = false;

  clone() {
    const copy = Object.assign(new MemoryIndex(), { keys: this.keys, exists: this.exists, isLarge: this.isLarge });
    copy.#entries = new Map(this.#entries);
    return copy;
  }

  /** Flips a bit in the key or the value of a stored entry. The checksum covers both, so either way the entry is lost. */
  flip(key) {
    this.#entries.set(key, null);
  }

  open(later = async (work) => work()) {
    const sound = (key) => {
      if (this.#entries.get(key) === null) throw failure('CORRUPT', 'an index entry fails its checksum');
      return [key, this.#entries.get(key)];
    };
    /** The keys from `start` on, after a look at the one before, as LMDB's index has. */
    const from = (start, rising) => {
      const keys = rising ? this.keys : this.keys.toReversed();
      const first = keys.findIndex((key) => (rising ? key >= start : key <= start));
      if (keys[first] !== start) sound(first < 0 ? keys.at(-1) : keys[first - 1]);
      return first < 0 ? [] : keys.slice(first);
    };
    return {
      get: (key) => sound(this.#entries.has(key) ? key : from(key, true)[0]) && this.#entries.get(key),
      *scan(start, end) {
        for (const key of from(start, start < end)) {
          const found = sound(key);
          if (start < end ? key >= end : key <= end) return;
          yield found;
        }
      },
      write: (mutations) =>
        later(() => {
          for (const [key] of mutations) sound(key);
          for (const [key, entry] of mutations)
            void (entry ? this.#entries.set(key, entry) : this.#entries.delete(key));
          this.keys = [...this.#entries.keys()].sort();
        }),
      inspect: async (visit) => {
        if (!this.exists) return { cause: 'the index is missing', entries: 'missing' };
        const entries = this.keys.map((key) => [key, this.#entries.get(key)]).filter(([, entry]) => entry);
        const isWhole = entries.length === this.keys.length;
        await visit(entries);
        return isWhole ? null : { cause: 'an index entry fails its checksum', entries: 'missing' };
      },
      seal: () => void (this.isSealed = this.isLarge),
      resume: async () => {
        if (!this.isSealed || !this.exists) return null;
        this.isSealed = false;
        const { inspect } = this.clone().open();
        return (visit) => later(() => null).then(() => inspect(visit));
      },
      replace: async (fill, onSwap) => {
        const fresh = new MemoryIndex();
        await fill(fresh.open(later));
        await later(() => {
          [this.#entries, this.keys, this.exists] = [fresh.#entries, fresh.keys, true];
          onSwap();
        });
      },
      close: async () => {},
    };
  }
}

/** One etcd cluster's keys. */
export class EtcdKeys {
  constructor(values = []) {
    this.values = new Map(values);
  }

  get(key) {
    return this.values.get(key) ?? { value: null, revision: 0n };
  }

  list({ from, to }) {
    return [...this.values.keys()]
      .filter((key) => key >= from && key < to)
      .sort()
      .map((key) => this.values.get(key).value);
  }

  transact({ guard, puts, remove }) {
    const revisionOf = (key) => this.values.get(key)?.revision ?? 0n;
    if (revisionOf(guard.key) !== guard.revision) return false;
    for (const key of this.values.keys()) if (remove && key >= remove.from && key < remove.to) this.values.delete(key);
    for (const [key, value] of puts) this.values.set(key, { value, revision: revisionOf(key) + 1n });
    return true;
  }
}
