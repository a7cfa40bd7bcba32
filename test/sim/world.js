import { parseClusterFile } from '../../dist/config/cluster-file.js';
import { ALL_RIGHTS } from '../../dist/config/volume-rights.js';
import { generationAt, blobPosition } from '../../dist/disk/blob-id.js';
import { openDisk } from '../../dist/disk/open.js';
import { readSightings } from '../../dist/disk/runs/run-ledger.js';
import { Distconf } from '../../dist/distconf/distconf.js';
import { withWitnessChecked } from '../../dist/distconf/pulse.js';
import { EtcdQuorum } from '../../dist/distconf/quorum.js';
import { EtcdQuorums } from '../../dist/distconf/quorums.js';
import { serveConnection } from '../../dist/frontends/nbd/connection.js';
import { VolumeExports } from '../../dist/frontends/nbd/volume-exports.js';
import { StorageNode } from '../../dist/node/storage-node.js';
import { askStores } from '../../dist/operator/changes/stores.js';
import { wipePile } from '../../dist/operator/changes/wipe.js';
import { statusOf } from '../../dist/operator/health/status.js';
import { Budget } from '../../dist/runtime/budget.js';
import { childRuntime } from '../../dist/runtime/runtime.js';
import { EtcdKeys, MemoryFolder, MemoryIndex } from '../support/memory-stores.js';
import { Commits } from './commits.js';
import { Dice } from './dice.js';
import { Network } from './network.js';
import { Process, Scheduler } from './scheduler.js';

const specs = new Map();

/** A pile's entry in the cluster file. Its hosts are named after `site`, which a rebuilt pile changes. */
export function pileEntry(name, [redundancy, length], site = name) {
  const node = (_, at) => {
    const host = site + (at + 1);
    return { name: name + (at + 1), dataDir: host, interconnect: `${host}:1`, s3: `${host}:2`, admin: `${host}:3` };
  };
  return { name, redundancy, etcd: [`${site}-etcd:1`], nodes: Array.from({ length }, node) };
}

function specOf({ witness, auto, settings }, piles) {
  const text = JSON.stringify({
    version: 1,
    name: 'sim',
    piles,
    pools: [{ name: 'default', groups: 2 }],
    ...(witness && { witness: { etcd: ['w-etcd:1'] } }),
    auto: { failover: auto, rejoin: auto },
    settings,
  });
  if (!specs.has(text)) specs.set(text, parseClusterFile(Buffer.from(text), 'sim.yaml'));
  return specs.get(text);
}

const hostOf = (address) => address.split(':')[0];

/** The real nodes of a cluster, on simulated clocks, links, files and etcd. */
export class World {
  scheduler = new Scheduler();
  nodes = new Map();
  /** By the pile that uses it now, and by its host. */
  etcd = new Map();
  /** How often each rare path was taken. */
  counts = {};
  /** When any node died, and when with a power loss or after a failed sync, which loses as much. */
  deathsMs = [];
  powerLossesMs = [];
  /** The nodes, and the witness as `w`, whose files have been tampered with. No other may ever be distrusted. */
  tampered = new Set();
  /** Second processes of some nodes, and nodes that were removed, which clients reach too. */
  clones = new Set();
  /** Whether bits have flipped in metadata, after which a store may collect a blob that its refill brings back. */
  damaged = false;

  constructor(seed, shapeOf, print) {
    this.dice = new Dice(seed);
    this.print = print;
    this.shape = shapeOf(this.dice);

    this.network = new Network(this.scheduler, this.dice);
    this.commits = new Commits(
      (what) => this.count(what),
      (line) => this.say('etcd', line),
    );
    this.useFile(this.shape.piles.map((pile, index) => pileEntry('abc'[index], pile)));
  }

  /** Gives the operators a new cluster file, and sets up its new hosts. Returns their nodes. Others keep their file. */
  useFile(piles) {
    const file = (this.spec = specOf(this.shape, (this.entries = piles)));
    for (const { name, etcd } of [...file.piles, { name: 'w', etcd: ['w-etcd:1'] }]) {
      const host = hostOf(etcd[0]);
      if (!this.etcd.has(host)) this.etcd.set(host, { keys: new EtcdKeys(), up: true, watchers: new Set() });
      this.etcd.set(name, this.etcd.get(host));
    }
    return file.piles.flatMap(({ name: pile, nodes }) =>
      nodes.flatMap((spec) => {
        const host = hostOf(spec.interconnect);
        if (this.nodes.get(spec.name)?.host === host) return [];
        this.nodes.set(spec.name, { name: spec.name, host, pile, spec, file, slowMs: 0, ...this.newStore() });
        return this.nodes.get(spec.name);
      }),
    );
  }

  newStore() {
    return {
      storeId: this.dice.id(),
      journal: new MemoryFolder(),
      volumes: new MemoryFolder(),
      index: Object.assign(new MemoryIndex(), { isLarge: this.dice.chance(0.5) }),
    };
  }

  /** What a snapshot of the node's drive would hold. */
  backUp({ storeId, journal, volumes, index }) {
    return { storeId, journal: journal.clone(), volumes: volumes.clone(), index: index.clone() };
  }

  count(what) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  say(who, line) {
    this.print?.(`${(this.scheduler.nowMs / 1000).toFixed(4).padStart(9)}  ${who.padEnd(8)}  ${line}`);
  }

  /** Ends the run. */
  fail(error) {
    this.scheduler.fail(error instanceof Error ? error : new Error(error));
  }

  runtimeOf(process, crash = (error) => this.fail(error)) {
    const write = (fields, message) => {
      if (process.dead) return;
      if (fields.err) this.fail(fields.err);
      const [, refilled] = /^the index of (\w+)/.exec(fields.job?.subject ?? '') ?? [];
      const suspect = /is not trusted|another process runs/.test(message) ? process.host : refilled;
      if (suspect && !this.tampered.has(suspect)) this.fail(`A false alarm about ${suspect}: ${message}`);
      if (/gone back in time/.test(fields.cause) && !this.tampered.has('w'))
        this.fail('A false alarm about the witness');
      if (/is not trusted/.test(message)) this.count(`a store found ${fields.kind}`);
      if (refilled) this.count('a refill of an index');
      if (/checksum/.test(message)) this.count('a bad checksum found');
      if (fields.job?.event === 'done' && fields.job.copiedBytes > 0) this.count(`a ${fields.job.kind} that copied`);
      if (this.print) this.say(process.host, `${message} ${JSON.stringify(fields)}`);
    };
    const log = { debug() {}, info: write, warn: write, error: write };
    return childRuntime({ clock: process.clock, random: this.dice, log, signal: new AbortController().signal, crash });
  }

  quorumsOf(process, spec = this.spec) {
    const open = (name, site) => {
      const etcd = this.etcd.get(`${site}-etcd`);
      const ask = (serve) => (request, timeoutMs) =>
        this.network.ask(process, `${site}-etcd`, timeoutMs, () => etcd.up && { reply: serve(request) });
      const transact = (transaction) => {
        if (!etcd.keys.transact(transaction)) return false;
        if (transaction.puts[0]?.[0] === 'record') this.commits.see(JSON.parse(transaction.puts[0][1]).committed);
        if (!transaction.guard.key.startsWith('~')) for (const watcher of etcd.watchers) watcher();
        // etcd's client asks a second member when the first is slow, which then answers no.
        return !this.dice.chance(0.02);
      };
      const watch = (onChange) => {
        const watcher = () =>
          this.network.isCut(`${site}-etcd`, process.host) ||
          process.clock.after(this.network.latencyMs(site, process.host), onChange);
        etcd.watchers.add(watcher);
        process.mourners.add(() => etcd.watchers.delete(watcher));
      };
      const store = {
        get: ask((key) => etcd.keys.get(key)),
        list: ask((range) => etcd.keys.list(range)),
        transact: ask(transact),
        watch,
        close() {},
      };
      return new EtcdQuorum(name, store, process.clock);
    };
    return new EtcdQuorums(spec, process.clock, (name, [endpoint]) => open(name, endpoint.replace('-etcd:1', '')));
  }

  start(node) {
    if (node.process && !node.process.dead) return;
    const { dice, scheduler, spec } = this;
    const process = (node.process = new Process(scheduler, node.host));
    if (this.shape.skewed)
      Object.assign(process, { rate: dice.between(0.7, 1.4), offsetMs: (dice.fraction() - 0.5) * 1e7 });
    const crash = (error) => {
      if (process.dead) return;
      // Its data has diverged, so it stays down until it is wiped.
      if (error.code === 'SPLIT_BRAIN' && this.commits.forking) return this.kill(node);
      if (!/^(EIO|ENOSPC)$/.test(error.code)) return this.fail(error);
      this.say(node.name, `stops: ${error.code}`);
      this.count(`a node stopped by ${error.code}`);
      node.journal.failSync = node.volumes.failSync = false;
      this.kill(node);
      scheduler.after(dice.between(100, 2000), () => this.start(node));
    };
    const runtime = this.runtimeOf(process, crash);
    const later = (work) =>
      new Promise((resolve, reject) => {
        scheduler.after(dice.between(0.05, node.slowMs || 3), () => {
          if (process.dead) return;
          try {
            const result = work();
            process.deliver(() => resolve(result));
          } catch (error) {
            if (node.volumes.failSync && error.code === 'EIO') this.powerLossesMs.push(scheduler.nowMs);
            process.deliver(() => reject(error));
          }
        });
      });
    const boot = async () => {
      const disk = await openDisk(
        runtime,
        { storeId: node.storeId, folder: node.journal.folder(later), index: node.index.open(later) },
        node.volumes.folder(later),
      );
      const { put } = disk.service;
      disk.service.put = (request) => {
        if (!request.mend && request.actor?.generation > generationAt(blobPosition(request.ids[0] ?? '')))
          this.count('a restore on read');
        return put(request);
      };
      const storageNode = new StorageNode(runtime, {
        self: { cluster: spec.name, node: node.name, pile: node.pile },
        spec: node.spec,
        settings: spec.settings,
        disk,
        quorums: this.quorumsOf(process, node.file),
        transport: this.network.transport(process),
        credentials: () => ({ certificateExpiresMs: null }),
      });
      node.disk = disk;
      await storageNode.start();
      // A failed sync may have stopped it meanwhile.
      if (process.dead) return;
      node.storageNode = storageNode;
      const context = { runtime, gate: storageNode.gate, memory: new Budget(2 ** 27), stallMs: 60_000 };
      this.network.listenNbd(process, (stream) =>
        serveConnection(stream, context, (_, closed) => new VolumeExports(storageNode, ALL_RIGHTS, closed)),
      );
    };
    boot().catch(crash);
  }

  kill(node, powerLoss = false) {
    node.storageNode = null;
    node.process.kill();
    this.deathsMs.push(this.scheduler.nowMs);
    if (powerLoss || [...node.volumes.files.values()].some(({ stuck }) => stuck.size > 0))
      this.powerLossesMs.push(this.scheduler.nowMs);
    if (!powerLoss) return;
    node.index.isSealed = false;
    const odds = this.dice.pick([0, 0.5, 0.9]);
    node.journal.losePower(() => this.dice.chance(odds), true);
    node.volumes.losePower(() => this.dice.chance(odds));
  }

  /** What the commands can do, from a site. */
  operator(site) {
    const process = new Process(this.scheduler, `${site}-operator`);
    const quorums = this.quorumsOf(process);
    const distconf = new Distconf(quorums, process.clock, this.dice);
    const ask = async (_spec, config = this.commits.head, inPile = () => true, timeoutMs = 500) => {
      const asked = [...this.nodes.values()]
        .filter(({ pile, spec }) => inPile(pile) && config.nodes.some((node) => node.admin === spec.admin))
        .map((node) =>
          this.network
            .ask(
              process,
              node.host,
              Math.min(500, timeoutMs),
              () => node.storageNode && node.process.running && { reply: node.storageNode.report() },
            )
            .catch(() => null),
        );
      return new Map((await Promise.all(asked)).filter(Boolean).map((report) => [report.node, report]));
    };
    const lock = async ({ name }) => {
      const node = this.nodes.get(name);
      return {
        sightings: () => readSightings(node.journal.folder(), node.storeId),
        wipe: async () => void Object.assign(node, this.newStore()),
        unlock() {},
      };
    };
    return {
      process,
      quorums,
      init: () => distconf.create(this.spec, { actor: site, reason: 'init' }, 10_000),
      status: async () =>
        statusOf(
          this.spec,
          await withWitnessChecked(quorums, await quorums.survey({ timeoutMs: 500 }), 500),
          await ask(),
        ).status,
      wipe: (pile, options = {}) => wipePile(this.spec, quorums, pile, options, () => {}, { askNodes: ask, lock }),
      change: (operation, amend) =>
        process.unlessKilled(() =>
          distconf.change({
            operation,
            amend,
            actor: site,
            reason: operation.kind,
            timeoutMs: 3000,
            stores: askStores(this.spec, operation, ask),
          }),
        ),
    };
  }
}
