import { Distconf } from '../../dist/distconf/distconf.js';
import { Fault } from '../../dist/runtime/fault.js';

/** By their dice: the worlds whose upgrade is half done. */
const waiting = new WeakSet();

// All nodes run the same code, so the controller's raise of the level is held back instead.
const { change } = Distconf.prototype;
Distconf.prototype.change = function (request) {
  if (!waiting.has(this.random) || !/knows format level/.test(request.reason)) return change.call(this, request);
  return Promise.reject(new Fault('TIMEOUT', 'a node has not been upgraded yet'));
};

/** Puts a cluster whose nodes have not started at format level 1. Returns what lets the level rise. */
export async function startAtFirstLevel(world, operator) {
  waiting.add(world.dice);
  await operator.change({ kind: 'maintain' }, (draft) => (draft.level = 1));
  return () => waiting.delete(world.dice);
}
