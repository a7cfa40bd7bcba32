import { BucketMachine } from '../../dist/buckets/machine.js';
import { blobChannelIndex, describeBlob, END } from '../../dist/disk/blob-id.js';
import { ROW_BYTES } from '../../dist/disk/rows/requests.js';
import { Availability } from '../../dist/groups/availability.js';
import { joinParts, splitBlob } from '../../dist/groups/parts.js';
import { PendingWaits } from '../../dist/proxyproxy/pending-waits.js';
import { followView } from '../../dist/proxyproxy/view.js';
import { Notifier } from '../../dist/runtime/notifier.js';
import { catalogRecord, CatalogMachine } from '../../dist/tablets/catalog.js';
import { Channels } from '../../dist/tablets/log/channels.js';
import { LogReader } from '../../dist/tablets/log/recovery.js';
import { TabletState } from '../../dist/tablets/log/state.js';
import { Geometry } from '../../dist/volumes/geometry.js';
import { VolumeMachine } from '../../dist/volumes/tablet/machine.js';
import { Process } from './scheduler.js';
import { BLOCK_BYTES, valueIn } from './workload.js';

const MACHINES = { catalog: CatalogMachine, bucket: BucketMachine, volume: VolumeMachine };

/** Looks into every disk of a healthy, idle cluster. Returns the first copy that is missing, different or of no use. */
export async function audit(world, blocks) {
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
    const wanted = new Set();
    for (const record of [catalogRecord(config), ...entries]) {
      const reader = new LogReader(
        runtime.clock,
        new Channels(runtime, bridge, record),
        null,
        () => new TabletState(new MACHINES[record.kind]()),
      );
      const { machine, checkpoint } = await reader.read(null);
      if (checkpoint) world.count('a checkpoint');
      for (const id of [...machine.blobs(), ...(checkpoint?.parts ?? [])]) wanted.add(id);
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

    const volume = entries.find(({ kind }) => kind === 'volume');
    const geometry = new Geometry(bridge, volume.groups.slice(1));
    for (const [block, value] of blocks) {
      const row = Math.floor((block * BLOCK_BYTES) / ROW_BYTES);
      for (const { node, since } of geometry.row(row).replicas) {
        const name = [
          geometry.row(row).group.toString(16).padStart(4, '0') + since.toString(16).padStart(8, '0'),
          volume.id.toString(16).padStart(8, '0'),
          `000${row}`,
        ].join('-');
        const page = world.nodes
          .get(node)
          .volumes.files.get(name)
          ?.synced.pages.get(2 ** 20 + ((block * BLOCK_BYTES) % ROW_BYTES));
        const found = page ? valueIn(page) : null;
        if (found !== value) return `block ${block} holds ${found} on the disk of ${node}, not ${value}`;
      }
    }
    return null;
  } finally {
    process.kill();
  }
}
