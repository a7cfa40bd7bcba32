import { describeBlob } from '../../dist/disk/blob-id.js';
import { BlobStore } from '../../dist/disk/blob-store.js';
import { Engine } from '../../dist/disk/engine/engine.js';

const { set, remove } = Engine.prototype;
const { collect } = BlobStore.prototype;
const collected = new WeakMap();
const idIn = (key) => key.slice(13);

/**
 * Reports a disk that stores a blob which it had collected. That blob was live, and since a rejoin copies it again,
 * no look at the end would tell. One world runs at a time.
 */
export function watchCollections(fail, isExcused) {
  // A tablet's own DoNotKeep may reach one pile only. A rejoin then brings the dead blob back until that is sent again.
  const dropped = new Set();
  BlobStore.prototype.collect = function (request) {
    if (request.actor) for (const id of request.doNotKeep) dropped.add(id);
    return collect.call(this, request);
  };
  Engine.prototype.remove = function (key) {
    if (key.startsWith('b') && this.get(key)?.payload && !dropped.has(idIn(key)))
      collected.set(this, (collected.get(this) ?? new Set()).add(key));
    remove.call(this, key);
  };
  Engine.prototype.set = function (key, value, payload) {
    if (payload && collected.get(this)?.has(key) && !isExcused())
      fail(new Error(`A promise is broken: a disk collected the live blob ${describeBlob(idIn(key))}`));
    set.call(this, key, value, payload);
  };
}
