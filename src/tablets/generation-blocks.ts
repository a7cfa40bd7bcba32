import { pagesOf } from '../copy/passes.js';
import { hex, LAST_GENERATION } from '../disk/blob-id.js';
import { ProxyProxy } from '../proxyproxy/proxy-proxy.js';
import type { Bridge } from '../proxyproxy/view.js';
import type { Runtime } from '../runtime/runtime.js';
import { mapLimited } from '../runtime/tasks.js';
import type { TabletContext } from './log/tablet-log.js';
import type { TabletRecord } from './tablet.js';

const GROUPS_AT_ONCE = 16;

interface Trace {
  /** Lowest first. */
  groups: number[];
  deleted: boolean;
}

/** Keeps a deleted tablet from ever taking another request. */
export async function blockForGood(
  runtime: Runtime,
  bridge: Bridge,
  { id: tablet, groups }: TabletRecord,
): Promise<void> {
  const block = { tablet, generation: LAST_GENERATION, issuer: 'deleted' };
  await Promise.all([...new Set(groups)].map((group) => new ProxyProxy(runtime, bridge, group).block(block)));
}

/**
 * The tablets above an id that have ever started, whatever the catalog says. Each left a generation block in its
 * groups.
 */
export async function tabletsOnDisks({ runtime, bridge }: TabletContext, above: number): Promise<Map<number, Trace>> {
  const ids = bridge.config().groups.map(({ id }) => id);
  const traces = new Map<number, Trace>();
  await mapLimited(ids, GROUPS_AT_ONCE, async (group) => {
    const proxy = new ProxyProxy(runtime, bridge, group);
    for await (const { items } of pagesOf(hex(above, 8), (after) => proxy.listBlocks(after))) {
      for (const { tablet, generation } of items) {
        const { groups = [], deleted = false } = traces.get(tablet) ?? {};
        traces.set(tablet, {
          groups: [...groups, group].sort((left, right) => left - right),
          deleted: deleted || generation === LAST_GENERATION,
        });
      }
    }
  });
  return traces;
}
