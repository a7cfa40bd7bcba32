import { ORIGIN } from '../disk/blob-id.js';
import { ProxyProxy } from '../proxyproxy/proxy-proxy.js';
import { required } from '../runtime/errors.js';
import { formatBytes } from '../runtime/units.js';
import { CATALOG_TABLET, type CatalogCommand, CatalogMachine, channelsOn, type Entry, keyOf } from './catalog.js';
import { tabletsOnDisks } from './generation-blocks.js';
import type { TabletKinds } from './kind.js';
import { Channels } from './log/channels.js';
import type { Findings } from './log/salvage.js';
import { onAllGroups, StoredLog } from './log/stored-log.js';
import { type TabletContext, TabletLog } from './log/tablet-log.js';
import { describeTablet } from './tablet.js';

/** Rebuilds a tablet's catalog entry from its log. A tablet whose log does not name it is called `lost-ID`. */
async function identify(
  { runtime, bridge }: TabletContext,
  kinds: TabletKinds,
  id: number,
  pool: number[],
): Promise<Entry> {
  const discoveries = await Promise.all(
    pool.map((group) => new ProxyProxy(runtime, bridge, group).discover({ actor: null, tablet: id })),
  );
  const withLog = discoveries.findIndex(({ lastLogBlob }) => lastLogBlob !== null);
  const { groups, log } = await onAllGroups(channelsOn(pool, withLog < 0 ? id : withLog), async (all) => ({
    groups: all,
    log: await StoredLog.read(runtime.clock, new Channels(runtime, bridge, { id, groups: all }), null, ORIGIN),
  }));
  const entries = [...log.links.values()].map(({ entry }) => entry);
  const commands = entries.flatMap((entry) => entry.commands.map(([command]) => (command as string[])[0] ?? ''));
  const [guess] = Object.entries(kinds).flatMap(([kind, { recognise }]) => {
    const known = recognise?.(commands);
    return known ? { kind, name: `lost-${id}`, ...known } : [];
  });
  const owner = entries.findLast((entry) => entry.owner)?.owner ?? required(guess, 'kind of tablet');
  return { id, groups, ...owner, mayBeNew: false, createdMs: runtime.clock.wallMs(), sizeBytes: owner.sizeBytes ?? 0 };
}

/** Lists every tablet that the disks know and that is not deleted, so that no data is taken for a deleted tablet's. */
async function mend(
  context: TabletContext,
  kinds: TabletKinds,
  machine: CatalogMachine,
  { holes, lostParts, later }: Findings<CatalogCommand, Entry | null>,
): Promise<string[]> {
  const traces = await tabletsOnDisks(context, CATALOG_TABLET);
  for (const [key, entry] of machine.entries) {
    const trace = traces.get(entry.id);
    if (trace?.deleted) machine.apply(['delete', entry]);
    // The entry's `open` may be among the lost commands, so the tablet is judged by its own log, as if unlisted.
    else if (trace && entry.mayBeNew) machine.entries.delete(key);
  }
  const known = new Set([...machine.entries.values(), ...machine.doomed.values()].map(({ id }) => id));
  const found: Entry[] = [];
  for (const [id, { groups, deleted }] of [...traces].sort(([left], [right]) => right - left)) {
    machine.lastTablet = Math.max(machine.lastTablet, id);
    if (deleted || known.has(id)) continue;
    const entry = await identify(context, kinds, id, groups);
    if (machine.entries.get(keyOf(entry))?.mayBeNew === false) entry.name = `lost-${id}`;
    machine.entries.set(keyOf(entry), entry);
    found.push(entry);
  }
  for (const [command] of later) if (['grow', 'spread', 'lock'].includes(command[0])) machine.apply(command);
  // Only the bucket itself can tell now that it has no locks.
  for (const entry of holes.length + lostParts.length > 0 ? [...machine.entries.values()] : found)
    if (entry.kind === 'bucket') machine.apply(['lock', entry]);
  const sizeOf = (entry: Entry): string =>
    entry.sizeBytes > 0 ? `, with ${formatBytes(machine.entries.get(keyOf(entry))?.sizeBytes ?? 0)}` : '';
  return [
    ...(holes.length + lostParts.length > 0
      ? [
          'some changes are lost: a volume may have its size from before a resize, an unfinished deletion is undone, and an unfinished clone may pass for whole',
        ]
      : []),
    ...found.map((entry) => `${describeTablet(entry)} is listed again${sizeOf(entry)}, as created now`),
  ];
}

/** The replay stops at the first loss: tablet ids are counted out, so later names would go to the wrong tablets. */
export function salvageCatalog(context: TabletContext, kinds: TabletKinds, forReal: boolean): Promise<string[]> {
  return TabletLog.salvage<CatalogCommand, Entry | null, CatalogMachine>(
    context,
    new CatalogMachine(),
    { replaysPastLoss: false, mend: (machine, findings) => mend(context, kinds, machine, findings) },
    forReal,
  );
}
