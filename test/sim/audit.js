import { IndexMemory } from '../../dist/buckets/index/memory.js';
import { Pages } from '../../dist/buckets/index/pages.js';
import { Index, PAST } from '../../dist/buckets/index/view.js';
import { BucketHoldings } from '../../dist/buckets/tablet/holdings.js';
import { BucketMachine } from '../../dist/buckets/tablet/machine.js';
import { countEntry, noUsage } from '../../dist/buckets/usage.js';
import { blobChannelIndex, describeBlob, END, hex } from '../../dist/disk/blob-id.js';
import { COVER_BYTES } from '../../dist/disk/rows/cover-map.js';
import { LAYER_ROWS, ROW_BYTES } from '../../dist/disk/rows/requests.js';
import { parseRowName, rowName, volumePrefix } from '../../dist/disk/rows/row-names.js';
import { Availability } from '../../dist/groups/availability.js';
import { joinParts, splitBlob } from '../../dist/groups/parts.js';
import { PendingWaits } from '../../dist/proxyproxy/pending-waits.js';
import { followView } from '../../dist/proxyproxy/view.js';
import { Notifier } from '../../dist/runtime/notifier.js';
import { catalogRecord, CatalogMachine } from '../../dist/tablets/catalog.js';
import { Channels } from '../../dist/tablets/log/channels.js';
import { LogReader } from '../../dist/tablets/log/recovery.js';
import { TabletState } from '../../dist/tablets/log/state.js';
import { StoredLog } from '../../dist/tablets/log/stored-log.js';
import { Geometry, inLayer, REGION_BYTES } from '../../dist/volumes/geometry.js';
import { mergeable, pathFrom, snapshotsOf } from '../../dist/volumes/layers/tree.js';
import { VolumeMachine } from '../../dist/volumes/tablet/machine.js';
import { contentsOf } from '../support/bucket-contents.js';
import { Process } from './scheduler.js';
import { blocksOf } from './snapshots.js';
import { BLOCK_BYTES, valueIn, VOLUME } from './workload.js';

const MACHINES = { catalog: CatalogMachine, bucket: BucketMachine, volume: VolumeMachine };

/** What is durable of a block in one layer's file. Undefined where the layer beneath shows through. */
function durableIn(file, layer, block) {
  const [start, at] = [layer > 0 ? COVER_BYTES : 0, block % (ROW_BYTES / BLOCK_BYTES)];
  const page = file?.synced.pages.get(start + 2 ** 20 + at * BLOCK_BYTES);
  if (page) return valueIn(page);
  const isCovered = (copy) => file?.synced.pages.get(copy + at - (at % BLOCK_BYTES))?.[at % BLOCK_BYTES];
  return layer > 0 && [0, COVER_BYTES / 2].some(isCovered) ? null : undefined;
}

/** `versions` are the name of a snapshot, or null for the volume, each with what its blocks must hold. */
function auditVolume(world, bridge, entry, { tree, regions }, versions) {
  const geometry = new Geometry(bridge, entry.groups.slice(1));
  if (mergeable(tree).length > 0) return `volume ${entry.name} has layers to merge`;
  if (snapshotsOf(tree).some(({ pending }) => pending)) return `volume ${entry.name} has a pending snapshot`;
  for (const [snapshot, blocks] of versions) {
    const top = snapshot === null ? tree.top : tree.layers.find((layer) => layer.snapshot?.name === snapshot).id;
    for (const [block, value] of blocks) {
      const { row, group, replicas } = geometry.row(Math.floor((block * BLOCK_BYTES) / ROW_BYTES));
      const region = Math.floor((block * BLOCK_BYTES) / REGION_BYTES);
      for (const { node, since } of replicas) {
        const [{ files }, share] = [world.nodes.get(node).volumes, hex(group, 4) + hex(since, 8)];
        const found = pathFrom(tree, top)
          .filter((layer) => regions.has(inLayer(layer, region)))
          .map((layer) => durableIn(files.get(rowName(share, entry.id, layer * LAYER_ROWS + row)), layer, block))
          .find((held) => held !== undefined);
        if ((found ?? null) !== value)
          return `block ${block} of ${entry.name}@${snapshot} holds ${found} on the disk of ${node}, not ${value}`;
        const isDead = (name) => !tree.layers.some(({ id }) => id === parseRowName(name).layer);
        const leaked = [...files.keys()].find((name) => name.startsWith(volumePrefix(share, entry.id)) && isDead(name));
        if (leaked) return `the file ${leaked} is leaked on ${node}`;
      }
    }
  }
  return null;
}

async function auditBucket(runtime, channels, machine) {
  const store = { read: async (ids) => (await channels.read(ids, null)).found, recover: async () => undefined };
  const pages = new Pages(machine.index, store, new IndexMemory(2 ** 27), runtime.signal);
  const index = new Index(runtime.clock, machine.index, pages);
  const code = { BucketHoldings, countEntry, noUsage, PAST };
  if (machine.usage.garbage > 0) return { flaw: 'it has garbage' };
  return contentsOf(code, machine, index).catch(({ message }) => ({ flaw: message }));
}

/** Looks into every disk of a healthy, idle cluster. Returns the first copy that is missing, different or of no use. */
export async function audit(world, blocks, snapshots = new Map()) {
  const process = new Process(world.scheduler, 'audit');
  const runtime = world.runtimeOf(process);
  const config = world.commits.head;
  const rpc = { call: async (node, _, method, request) => world.nodes.get(node).disk.service[method](request) };
  const availability = new Availability(runtime, {
    self: '',
    lagTimeoutMs: 10_000,
    isUp: () => true,
    isLagging: () => false,
  });
  const bridge = {
    rpc,
    pile: 'a',
    config: () => config,
    changes: new Notifier(),
    pendingWaits: new PendingWaits(process.clock),
    availability,
  };
  const { storageNode, process: host } = [...world.nodes.values()][0];
  const entries = await host.unlessKilled(() =>
    storageNode.objects.directory.list().then((listing) => listing.entries),
  );
  try {
    const [wanted, machines] = [new Set(), new Map()];
    for (const record of [catalogRecord(config), ...entries]) {
      if (record.kind === 'bucket' && new Set(record.groups).size < config.groups.length - 1)
        return `bucket ${record.name} has not spread`;
      if (record.kind === 'bucket' && record.groups.length > 3) world.count('a bucket that has spread');
      const channels = new Channels(runtime, bridge, record);
      const newState = () => new TabletState(new MACHINES[record.kind]());
      const state = await new LogReader(runtime.clock, channels, null, newState).read(null);
      // A reader leaves out the last entry, which may be a change of layers or of runs.
      const rest = await StoredLog.read(runtime.clock, channels, null, state.position);
      for (const { id, entry } of rest.links.values()) state.apply(id, entry);
      const { machine, checkpoint } = state;
      machines.set(record.id, machine);
      if (checkpoint) world.count('a checkpoint');
      const { blobs = [], flaw } = record.kind === 'bucket' ? await auditBucket(runtime, channels, machine) : {};
      if (flaw) return `bucket ${record.name}: ${flaw}`;
      if (machine.index?.runs.some(({ run, age }) => run !== age)) world.count('a merge of runs');
      for (const id of [...blobs, ...(checkpoint?.parts ?? [])]) wanted.add(id);
    }
    const unseen = new Set(wanted);
    for (const { id: group } of config.groups) {
      const copies = [];
      for (const side of followView(bridge, group, 'main')().inSync) {
        for (const member of side.disks) {
          const { items } = await member.disk.range({ actor: null, after: '', before: END });
          const ids = items.map(({ id }) => id).filter(blobChannelIndex);
          const leaked = ids.find((id) => !wanted.has(id));
          if (leaked) return `blob ${describeBlob(leaked)} is leaked on ${member.node}`;
          const held = await member.disk.get({ actor: null, ids });
          copies.push({ side, member, parts: new Map(held.ids.map((id, index) => [id, held.data[index]])) });
        }
      }
      for (const id of new Set(copies.flatMap(({ parts }) => [...parts.keys()]))) {
        const first = copies.filter(({ side }) => side === copies[0].side);
        const blob = joinParts(
          first[0].side.scheme,
          first.map(({ parts }) => parts.get(id)),
          parseInt(id.slice(34), 16),
        );
        const wrong = copies.find(
          ({ side, member, parts }) => !blob || !parts.get(id)?.equals(splitBlob(side.scheme, blob)[member.slot]),
        );
        if (wrong) return `blob ${describeBlob(id)} is missing or different on ${wrong.member.node}`;
        unseen.delete(id);
      }
    }
    for (const id of unseen) return `blob ${describeBlob(id)} is on no disk`;

    for (const entry of entries.filter(({ kind }) => kind === 'volume')) {
      const versions = [...snapshots].flatMap(([name, { values }]) => {
        const [volume, snapshot] = name.split('@');
        return volume === entry.name ? [[snapshot, blocksOf(volume).map((block, at) => [block, values[at]])]] : [];
      });
      if (entry.name === VOLUME.name) versions.push([null, blocks]);
      const flaw = auditVolume(world, bridge, entry, machines.get(entry.id), versions);
      if (flaw) return flaw;
    }
    return null;
  } finally {
    process.kill();
  }
}
