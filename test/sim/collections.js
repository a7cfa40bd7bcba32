import { describeBlob } from '../../dist/disk/blob-id.js';
import { Engine } from '../../dist/disk/engine/engine.js';

const { set, remove } = Engine.prototype;
const collected = new WeakMap();

/**
 * Reports a disk that stores a blob which it had collected. That blob was live, and since a rejoin copies it again,
 * no look at the end would tell. One world runs at a time.
 */
export function watchCollections(fail) {
  Engine.prototype.remove = function (key) {
    if (key.startsWith('b') && this.get(key)?.payload) collected.set(this, (collected.get(this) ?? new Set()).add(key));
    remove.call(this, key);
  };
  Engine.prototype.set = function (key, value, payload) {
    if (payload && collected.get(this)?.has(key))
      fail(new Error(`A promise is broken: a disk collected the live blob ${describeBlob(key.slice(13))}`));
    set.call(this, key, value, payload);
  };
}
