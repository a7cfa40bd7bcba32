import { ObjectStore } from '../buckets/client/object-store.js';
import type { NodeSpec } from '../config/schema.js';
import type { Settings } from '../config/settings.js';
import { Election } from '../controller/election.js';
import type { Beat } from '../controller/peers.js';
import type { Disk } from '../disk/disk.js';
import type { ClusterConfig } from '../distconf/config.js';
import { Distconf } from '../distconf/distconf.js';
import { HIGHEST_LEVEL, levelOf, requireHighestLevel } from '../distconf/level.js';
import type { EtcdQuorums } from '../distconf/quorums.js';
import { problemOfNode } from '../distconf/stores.js';
import type { AdminSource } from '../frontends/admin.js';
import { TrafficMeter } from '../frontends/traffic-meter.js';
import { Availability } from '../groups/availability.js';
import { DISK_SERVICE } from '../groups/members.js';
import { Interconnect } from '../interconnect/interconnect.js';
import { RESCUE_SERVICE } from '../interconnect/link.js';
import { isInSync, pileIn, stateOf } from '../piles/states.js';
import { PendingWaits } from '../proxyproxy/pending-waits.js';
import type { Bridge } from '../proxyproxy/view.js';
import { Deadline, sleep, within } from '../runtime/clock.js';
import { hasCode, messageOf, required } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { Notifier } from '../runtime/notifier.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import { ignore } from '../runtime/tasks.js';
import type { Transport } from '../runtime/transport.js';
import { VERSION } from '../runtime/version.js';
import { Directory } from '../tablets/directory.js';
import { TABLET_SERVICE, TabletHost } from '../tablets/host.js';
import { Placement } from '../tablets/placement.js';
import { TabletRouter } from '../tablets/router.js';
import { PATIENCE_MS, VolumeOpener } from '../volumes/client/opener.js';
import { Snapshots } from '../volumes/client/snapshots.js';
import { Volumes } from '../volumes/client/volumes.js';
import { ClientGate, STOPPING } from './client-gate.js';
import { ConfigKeeper, type Meta, type Self } from './config-keeper.js';
import type { CredentialsReport } from './credentials-report.js';
import { missedRejoin } from './forks.js';
import { gaugesOf } from './gauges.js';
import { type Neighbours, offeredIdOf, watchNeighbours } from './neighbours.js';
import type { NodeReport } from './report.js';
import { rescuer, rescueService } from './rescue.js';
import { Retirement } from './retirement.js';
import { RunCheck } from './run-check.js';
import { tabletKinds } from './tablet-kinds.js';

const POLL_MS = 2000;
const PROBE_TIMEOUT_MS = 1000;
const SWEEP_MS = 5000;
const DRAIN_POLL_MS = 50;
/** Tablets that have not moved by then restart elsewhere, as after a crash. */
const HANDOVER_MS = 5000;
/** Covers a dial that times out, on this side and then on the other. */
const START_LAG_TIMEOUTS = 3;

export interface StorageNodeParts {
  self: Omit<Self, 'address'>;
  spec: NodeSpec;
  settings: Settings;
  disk: Disk;
  quorums: EtcdQuorums;
  transport: Transport;
  credentials: () => CredentialsReport;
}

/**
 * Wires one node together, from parts that a simulation may replace: its disk, interconnect, tablet host, clients of
 * buckets and volumes, and the election. The disk serves, and the node stands for controller, only after every peer
 * that can be reached has had its say on whether the store went back in time.
 *
 * `runNode` opens the disk, constructs this, and calls `start`, which adopts the config, connects to the peers and
 * waits briefly for that check. The frontends then serve from `objects`, `volumes` and `opener`, behind `gate`. Each change of
 * config or peers goes through `#onChange`. `drain` comes before a clean exit, and stopping the runtime ends
 * everything.
 */
export class StorageNode implements AdminSource {
  readonly meter = new TrafficMeter();
  readonly gate: ClientGate;
  readonly objects: ObjectStore;
  readonly volumes: Volumes;
  readonly snapshots: Snapshots;
  readonly opener: VolumeOpener;
  readonly #directory: Directory;
  readonly #keeper: ConfigKeeper;
  readonly #interconnect: Interconnect<Meta, Beat>;
  readonly #neighbours: Neighbours;
  readonly #bridge: Bridge;
  readonly #host: TabletHost;
  readonly #check: RunCheck;
  readonly #retirement: Retirement;
  readonly #etcdChanges = new Notifier();
  #election: Election | null = null;
  #probe: Promise<unknown> | null = null;
  #announced = '';
  #followed: ClusterConfig | null = null;

  constructor(
    private readonly runtime: Runtime,
    private readonly parts: StorageNodeParts,
  ) {
    const { self, settings, disk, quorums, transport } = parts;
    const address = parts.spec.interconnect;
    const keeper = (this.#keeper = new ConfigKeeper(runtime, { ...self, address }, disk, quorums));
    const check = (this.#check = new RunCheck(runtime, self.node, disk.runs, () => keeper.config));
    const interconnect = (this.#interconnect = new Interconnect<Meta, Beat>(runtime, {
      check,
      node: self.node,
      transport,
      silenceMs: settings.lagTimeout,
      meta: () => ({
        cluster: self.cluster,
        config: keeper.config,
        release: VERSION,
        level: HIGHEST_LEVEL,
        storeId: disk.runs.storeId,
        address,
        run: disk.runs.run,
        fork: disk.runs.distrust?.fork,
      }),
      beat: () => this.#beat(),
      session: (hello) => keeper.session(hello),
      turnsAway: (hello) => keeper.turnsAway(hello),
    }));
    const config = (): ClusterConfig => required(keeper.config, 'config');
    const neighbours = (this.#neighbours = watchNeighbours(runtime.clock, {
      node: self.node,
      disk,
      keeper,
      interconnect,
    }));
    const bridge = (this.#bridge = {
      rpc: interconnect,
      pile: self.pile,
      config,
      changes: new Notifier(),
      pendingWaits: new PendingWaits(runtime.clock, (pile, durationMs) => this.meter.roundTrip(pile, durationMs)),
      availability: new Availability(runtime, { ...neighbours, self: self.node, lagTimeoutMs: settings.lagTimeout }),
      ...rescuer(runtime.clock, { node: self.node, disk, config, interconnect }),
    });
    this.#retirement = new Retirement(runtime, bridge, disk);
    const placement = new Placement({
      config,
      board: () => keeper.board,
      isUp: (node) => interconnect.isUp(node),
      isGone: neighbours.isGone,
    });
    this.#host = new TabletHost(runtime, {
      node: self.node,
      bridge,
      placement,
      kinds: tabletKinds(settings),
      pileState: () => keeper.pileState,
    });
    this.gate = new ClientGate(runtime.clock, keeper, check, self.pile, settings.drainGrace);
    this.#directory = new Directory(
      runtime,
      bridge,
      new TabletRouter(runtime, bridge, placement, settings.requestTimeout),
    );
    const requireLevel = (feature: string): void => {
      // Every ping of `volume attach` comes here.
      if (levelOf(config()) >= HIGHEST_LEVEL) return;
      const releases = config().nodes.map(({ name }) => [name, neighbours.peer(name).beat ?? {}] as const);
      requireHighestLevel(config(), new Map(releases), feature);
    };
    this.objects = new ObjectStore(runtime, this.#directory, requireLevel);
    this.volumes = new Volumes(this.#directory, requireLevel);
    this.snapshots = new Snapshots(runtime, this.#directory, this.volumes, requireLevel);
    this.opener = new VolumeOpener(runtime, { directory: this.#directory, config, requireLevel });
    interconnect.register(DISK_SERVICE, disk.service);
    interconnect.register(RESCUE_SERVICE, rescueService(disk));
    interconnect.register(TABLET_SERVICE, this.#host.service);
  }

  /** Throws if the node's data has diverged. With etcd down, the node starts from the config that it adopted last. */
  async start(): Promise<void> {
    const { runtime, parts } = this;
    const patienceMs = START_LAG_TIMEOUTS * parts.settings.lagTimeout;
    // On a full file system these steps wait for room, and the node must still start, so that it can say so.
    const briefly = (step: Promise<void>): Promise<void> =>
      within(runtime.clock, patienceMs, step, 'the start').catch((error: unknown) => {
        if (!isFault(error)) throw error;
      });
    await briefly(this.#keeper.refresh());
    await this.#interconnect.start(parts.spec.interconnect);
    this.#keeper.changes.subscribe(() => this.#onChange());
    this.#interconnect.changes.subscribe(() => this.#onChange());
    parts.disk.runs.changes.subscribe(() => this.#check.review());
    this.#onChange();
    parts.quorums.watch(() => this.#etcdChanges.notify(), runtime.signal, parts.self.pile);
    const round = (): Promise<void> =>
      this.#keeper.refresh().catch((error: unknown) => {
        if (hasCode(error, 'SPLIT_BRAIN')) runtime.crash(error);
        else throw error;
      });
    startRoutine(runtime, { name: 'removing deleted volumes', everyMs: SWEEP_MS, round: () => this.#sweepVolumes() });
    // A disk whose index was being mended may have failed to adopt.
    startRoutine(runtime, {
      name: 'serving',
      everyMs: POLL_MS,
      round: () => this.#keeper.letServe(this.#check.cleared),
    });
    startRoutine(runtime, {
      name: 'reading the config',
      everyMs: POLL_MS,
      on: [this.#etcdChanges, this.#interconnect.changes, parts.quorums.changes],
      round,
    });
    // Wait for the run check, so that no health check passes on a store about to be distrusted, or on a clone.
    const patience = new Deadline(runtime.clock, patienceMs);
    while (
      this.#keeper.config &&
      !this.#check.cleared &&
      this.#check.refusal === null &&
      !this.#keeper.removed &&
      !patience.passed()
    )
      await this.#check.changes.next(runtime.clock, patience.remainingMs);
    await briefly(this.#keeper.letServe(this.#check.cleared));
  }

  /** Fails the health check, lets the tablets move, and finishes the requests that the node holds. */
  async drain(): Promise<void> {
    const { clock, signal } = this.runtime;
    const { self, settings } = this.parts;
    const [deadline, handover] = [new Deadline(clock, settings.drainTimeout), new Deadline(clock, HANDOVER_MS)];
    const handingOver = (): boolean =>
      this.#host.report().length > 0 &&
      this.#neighbours.beatsOf(self.pile).some(({ stopping }) => !stopping) &&
      !handover.passed();
    this.gate.stop();
    while ((!this.gate.drained || handingOver()) && !deadline.passed() && !signal.aborted)
      await sleep(clock, DRAIN_POLL_MS, signal);
  }

  report(): NodeReport {
    const { self, disk } = this.parts;
    const { config } = this.#keeper;
    const controller = this.#election?.controller;
    return {
      ...this.#beat(),
      cluster: self.cluster,
      node: self.node,
      pile: self.pile,
      version: VERSION,
      config,
      ...this.parts.credentials(),
      usage: disk.usage,
      controller: Boolean(controller),
      splitBrain: this.#keeper.rival !== null,
      witnessUp: controller && config?.witness ? controller.witnessUp : null,
      traffic: this.meter.traffic,
      roundTripMs: Object.fromEntries(this.meter.roundTripMs),
      tablets: this.#host.report(),
      jobs: controller?.jobs.report() ?? [],
      quorumFaults: controller?.quorumFaults ?? [],
      etcdFault: this.#keeper.etcdFault,
      witnessRolledBack: controller?.witnessRolledBack ?? false,
      troubles: [...disk.troubles, ...this.#retirement.troubles],
      setAside: disk.setAside,
      clones: this.#check.clones,
      refusal: this.#check.refusal,
      recency: { history: disk.runs.history, sightings: disk.runs.sightings, confirmers: this.#check.confirmers },
    };
  }

  async metrics(): Promise<string> {
    return `${await gaugesOf(this.report()).metrics()}\n${await this.meter.registry.metrics()}`;
  }

  unhealthy(): string | null {
    const { rival, config, pileState } = this.#keeper;
    if (rival) return 'Split brain: the config of another node has diverged from this one. Run "pilebridge status".';
    if (this.gate.stopping) return STOPPING;
    if (pileState === 'SUSPENDED') return `Pile ${this.parts.self.pile} is SUSPENDED.`;
    const own = config?.nodes.find(({ name }) => name === this.parts.self.node);
    return this.gate.refusal() ?? (own && problemOfNode(own, this.#beat())?.detail) ?? null;
  }

  notPrimary(): string | null {
    const piles = this.#keeper.known?.piles ?? [];
    const serving = pileIn(piles, 'PRIMARY') ?? pileIn(piles, 'DEMOTED');
    const { self, settings } = this.parts;
    // A primary that is cut off from everyone cannot know that another pile has taken over.
    const wait = this.#neighbours
      .beatsOf(self.pile)
      .flatMap(({ waits }) => waits)
      .find(({ waitedMs }) => waitedMs > 2 * settings.detectionTime);
    return (
      this.unhealthy() ??
      (serving !== self.pile
        ? `Pile ${serving ?? ''} serves.`
        : wait
          ? `Service is paused: it waits for pile ${wait.pile}.`
          : null)
    );
  }

  async notServing(): Promise<string | null> {
    return this.gate.refusal() ?? this.#directory.list(PROBE_TIMEOUT_MS).then(() => null, messageOf);
  }

  /** A damaged catalog counts as an answer, since open volumes go on without it. Checks share a probe that waits. */
  async outOfReach(): Promise<string | null> {
    if (this.gate.stranded()) return this.gate.refusal();
    this.#probe ??= this.#directory
      .catalog(PATIENCE_MS)
      .find({ kind: 'volume', name: '' })
      .catch(ignore)
      .finally(() => (this.#probe = null));
    return within(this.runtime.clock, PROBE_TIMEOUT_MS, this.#probe, 'The catalog').then(() => null, messageOf);
  }

  /**
   * Removes the rows of deleted volumes. Each node asks the catalog itself, so one that was away frees its space too.
   */
  async #sweepVolumes(): Promise<void> {
    const { self, disk } = this.parts;
    const { replicas } = disk;
    // The catalog says nothing about a foreign store's volumes, and a distrusted one keeps all for a force recovery.
    if (replicas.volumes.length === 0 || !this.#neighbours.isUp(self.node) || this.gate.refusal() !== null) return;
    const { entries, reserved, lastTablet } = await this.#directory.list(PROBE_TIMEOUT_MS);
    const live = new Set([...entries.map(({ id }) => id), ...reserved]);
    await replicas.remove((_, volume) => volume <= lastTablet && !live.has(volume));
  }

  #beat(): Beat {
    const { self, disk } = this.parts;
    const { config, known } = this.#keeper;
    return {
      heard: known && known !== config && !isInSync(stateOf(known.piles, self.pile)) ? known : null,
      busy: this.meter.isBusy(this.runtime.clock.monotonicMs()),
      lagging: [...new Set([...disk.lagging, ...this.#host.lagging()])],
      storeId: offeredIdOf(disk),
      distrust: disk.runs.distrust && { ...disk.runs.distrust, storeId: disk.runs.storeId },
      incomplete: disk.incomplete,
      lostRows: disk.replicas.troubles[0] ?? null,
      level: HIGHEST_LEVEL,
      empty: disk.empty,
      full: disk.usage.full,
      configId: this.#keeper.config?.id ?? null,
      hasQuorum: this.#keeper.etcdFault === null,
      removed: this.#keeper.removed,
      unsure: this.#keeper.unsure,
      shunned: this.#bridge.availability.shunned,
      drained: this.gate.drained,
      stopping: this.gate.stopping,
      waits: this.#bridge.pendingWaits.longest(),
      unreachable: (this.#keeper.config?.nodes ?? [])
        .map(({ name }) => name)
        .filter((name) => !this.#interconnect.isUp(name)),
    };
  }

  #onChange(): void {
    const { runtime, parts } = this;
    const { config } = this.#keeper;
    this.#keeper.hear(this.#interconnect.hellos());
    const { removed } = this.#keeper;
    const news = `${config?.id ?? ''} ${removed ?? ''}  ${parts.disk.runs.storeId} ${parts.disk.runs.run.incarnation}`;
    if (config && news !== this.#announced) {
      this.#announced = news;
      // The tablets' state may be from a timeline that served alone, and must not reach the pile with the true one.
      if (parts.disk.runs.distrust?.kind === 'diverged' || missedRejoin(this.#followed ?? config, config))
        this.#host.stopAll('its state may be from a backup');
      this.#followed = config;
      this.#interconnect.announce(removed ? [] : config.nodes);
      this.#check.review();
    }
    void this.#keeper.letServe(this.#check.cleared);
    if (this.#check.cleared) {
      this.#election ??= new Election(
        runtime,
        {
          node: parts.self.node,
          bridge: this.#bridge,
          distconf: new Distconf(parts.quorums, runtime.clock, runtime.random),
          settings: parts.settings,
          directory: this.#directory,
          isRefused: () => this.#check.refusal !== null || this.#keeper.removed !== null,
          peer: (name) => ({ ...this.#neighbours.peer(name), stuckMs: this.#bridge.availability.shunnedMs(name) }),
        },
        this.#etcdChanges,
      );
    }
    this.#bridge.changes.notify();
  }
}
