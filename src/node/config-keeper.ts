import type { Disk } from '../disk/disk.js';
import type { RunName } from '../disk/runs/history.js';
import type { Fork } from '../disk/runs/run-ledger.js';
import { type ClusterConfig, nodesOf, pileOf, schemeOf, sidesOf } from '../distconf/config.js';
import { isFirstLevel, levelOf } from '../distconf/level.js';
import { areDiverged, hasInLineage, hasReplacedStore, headsOf, newestFrom, supersedes } from '../distconf/lineage.js';
import { isOutsider, sameAs } from '../distconf/membership.js';
import type { Hints } from '../distconf/quorum.js';
import type { EtcdQuorums } from '../distconf/quorums.js';
import { committedIn, type Survey } from '../distconf/survey.js';
import type { Hello } from '../interconnect/link.js';
import { isConnected, isInSync, type PileState, pilesWhere, stateOf } from '../piles/states.js';
import { Budget } from '../runtime/budget.js';
import { messageOf, PilebridgeError } from '../runtime/errors.js';
import { Fault, isFault } from '../runtime/fault.js';
import { Notifier } from '../runtime/notifier.js';
import type { Runtime } from '../runtime/runtime.js';
import { adoptionOf, registrationOf } from './adoption.js';
import { absenteesOf, FUTURE_PILES, hasConfirmed, isLastStage, partnerMark } from './forks.js';
import { Removal } from './removal.js';

const READ_TIMEOUT_MS = 2000;

/** What two nodes tell each other before any data. */
export interface Meta {
  cluster: string;
  config: ClusterConfig | null;
  /** The first release sends neither this field nor those below. */
  release?: string;
  level?: number;
  /** The id under which the node's store is, or was, registered. */
  storeId?: string;
  /** Where it listens for other nodes. */
  address?: string;
  run?: RunName;
  fork?: Fork | undefined;
}

export interface Self {
  cluster: string;
  node: string;
  pile: string;
  /** Where this process listens for other nodes. */
  address: string;
}

/**
 * Keeps the config that a node has durably adopted, and decides when its disk may serve under it. The config only moves
 * forward along its lineage, and only to one that the pile's own etcd quorum holds. The disk has stored a config before
 * the rest of the node sees it.
 *
 * `StorageNode` calls `refresh` to read etcd, `hear` with the peers' hellos, and `letServe` with the result of the run
 * check. The interconnect asks `session` about each peer. A config that is only heard of is not adopted, unless a node
 * of the same pile has adopted it, but it counts at once if it disconnects this pile.
 */
export class ConfigKeeper {
  readonly changes = new Notifier();
  config: ClusterConfig | null;
  board: Hints['board'] | null = null;
  /** Why the last read of the pile's etcd quorum failed. */
  etcdFault: string | null = 'it has not answered yet';
  /** The config of a peer on the other side of a split brain. */
  rival: ClusterConfig | null = null;
  /** The newest config that any peer has spoken of. */
  #heard: ClusterConfig | null;
  readonly #adoptions = new Budget(1);
  readonly #removal: Removal;
  #cleared = false;
  /** The peers that this node has a link with. */
  #present: string[] = [];
  /** A peer's later config by which this store has been replaced, as when it is a backup from before a refill. */
  #replacedIn: ClusterConfig | null = null;

  constructor(
    private readonly runtime: Runtime,
    private readonly self: Self,
    private readonly disk: Disk,
    private readonly quorums: EtcdQuorums,
  ) {
    this.config = (disk.adopted?.config as ClusterConfig | undefined) ?? null;
    const heard = disk.heard as ClusterConfig | null;
    this.#removal = new Removal(self, disk);
    this.#heard = heard && this.#removal.consider(heard, this.config) ? heard : null;
    quorums.steer(this.#newest());
  }

  /** Why the cluster no longer counts on this node. */
  get removed(): string | null {
    return this.#removal.cause;
  }

  /** DISCONNECTED as soon as the node hears so, even if its pile's etcd is down. */
  get pileState(): PileState {
    const newest = this.#newest();
    if (!this.config || !newest || this.removed || !isConnected(stateOf(newest.piles, this.self.pile)))
      return 'DISCONNECTED';
    return stateOf(this.config.piles, this.self.pile);
  }

  /** The newest config that the node knows to be committed, adopted or not. */
  get known(): ClusterConfig | null {
    return this.#newest();
  }

  /** Lets the disk serve the adopted config, or keeps it from that. A disk whose trust has changed starts anew. */
  async letServe(cleared: boolean): Promise<void> {
    this.#cleared = cleared;
    if (!this.config || !this.#mayServe(this.config)) this.disk.suspend();
    else if (!this.disk.serving)
      await this.#adoptions
        .spend(1, async () => {
          if (this.config && this.#mayServe(this.config) && !this.disk.serving) await this.#apply(this.config);
        })
        .catch(this.#crash);
  }

  hear(hellos: Hello<Meta>[]): void {
    const configs = hellos
      .flatMap(({ meta }) => (meta.cluster === this.self.cluster ? (meta.config ?? []) : []))
      .filter((config) => this.#consider(config));
    this.#present = hellos.map(({ node }) => node);
    const base = this.#newest() ?? headsOf(configs)[0];
    const heard = (this.#heard = base ? newestFrom(base, configs) : null);
    const own = this.config;
    this.quorums.steer(this.#newest());
    // Knowing that the pile may lack data must outlast a restart, even if its etcd cannot be told.
    if (own && heard && heard.id !== base?.id && !this.removed && !isInSync(stateOf(heard.piles, this.self.pile))) {
      this.disk.remember(heard).catch(this.#crash);
    }
    this.#replacedIn =
      configs.find((config) => own && hasReplacedStore(config, own, this.self.node)) ?? this.#replacedIn;
    if (own) this.#followNeighbours(own, hellos);
    const rival = (own && configs.find((config) => areDiverged(config, own))) ?? null;
    if (rival && !this.rival)
      this.runtime.log.error(
        { generation: rival.generation },
        'split brain: a peer has a config that diverged from ours',
      );
    this.rival = rival;
  }

  /** Whether a peer is no longer the node whose name it has. Nothing that it says may count. */
  turnsAway({ node, meta }: Hello<Meta>): boolean {
    return this.config !== null && isOutsider(this.config, { node, ...meta });
  }

  session({ node, meta }: Hello<Meta>): 'open' | 'keep' | 'close' {
    const [own, theirs] = [this.config, meta.config];
    const pile = own?.nodes.find(({ name }) => name === node)?.pile;
    if (!own || !theirs || this.removed || pile === undefined || areDiverged(own, theirs)) return 'close';
    if (levelOf(meta) < levelOf(own)) return 'close';
    const connected = [own, theirs].every(({ piles }) =>
      [pile, this.self.pile].every((name) => isConnected(stateOf(piles, name))),
    );
    return !connected ? 'close' : own.id === theirs.id ? 'open' : 'keep';
  }

  async refresh(): Promise<void> {
    const { quorums, self } = this;
    const quorum = quorums.get(self.pile);
    try {
      const [record, board] = await Promise.all([
        quorum.read(READ_TIMEOUT_MS),
        quorum.readHint('board', READ_TIMEOUT_MS),
      ]);
      this.etcdFault = null;
      this.#setBoard(board.value);
      let { committed } = record.value;
      const known = this.#newest();
      if (known && !(this.removed && committed) && (!committed || supersedes(known, committed))) {
        const survey = await quorums.survey({ timeoutMs: READ_TIMEOUT_MS, needs: () => false });
        if (!committed) this.#requireHeardPartners(known, survey);
        const configs = committedIn(survey).filter((config) => this.#consider(config));
        await quorums.catchUp(self.pile, newestFrom(known, configs), survey.records.keys());
        ({ committed } = (await quorum.read(READ_TIMEOUT_MS)).value);
      }
      if (committed) await this.#adopt(committed);
    } catch (error) {
      this.etcdFault = messageOf(error);
      this.#setBoard(null);
      throw error;
    }
  }

  /**
   * In `mirror-2` the etcd alone says whether a node was left out. If that is lost and no other pile has seen every
   * commit, a node that was left out would fill it with a config that lets it serve its stale copy.
   */
  #requireHeardPartners(known: ClusterConfig, { records }: Survey): void {
    const { node: self, pile } = this.self;
    const vouched = pilesWhere(known.piles, isConnected).some((other) => records.get(other)?.committed);
    if (vouched || !isConnected(stateOf(known.piles, pile)) || !schemeOf(known, pile).needsAll) return;
    const unheard = sidesOf(known, pile)
      .flatMap(({ disks }) => disks)
      .find(({ node, fill }) => fill?.stage !== 'blank' && node !== self && !this.#present.includes(node));
    if (!unheard) return;
    throw new Fault(
      'UNREACHABLE',
      `it is empty, and node ${unheard.node} may know a later config; start that node, on an empty folder if its data is lost`,
    );
  }

  /** What a node of this pile has adopted, the pile's etcd holds. So a node that is cut off from etcd keeps up. */
  #followNeighbours(own: ClusterConfig, hellos: Hello<Meta>[]): void {
    const configs = hellos.flatMap(({ node, meta: { config } }) =>
      config && nodesOf(config, this.self.pile).some(({ name }) => name === node) ? config : [],
    );
    const newest = newestFrom(own, configs);
    if (newest !== own) this.#adopt(newest).catch(this.#crash);
  }

  /** Whether the node may go by a config. One that has removed it is noted durably. */
  #consider(config: ClusterConfig): boolean {
    const before = this.#removal.config;
    const belongs = this.#removal.consider(config, this.config);
    const after = this.#removal.config;
    if (after?.id === before?.id) return belongs;
    this.disk.remember(after).catch(this.#crash);
    if (!before) this.runtime.log.error({ cause: this.removed }, 'this node serves nothing');
    // The caller may itself be handling a change.
    this.runtime.clock.defer(() => this.changes.notify());
    return belongs;
  }

  /** A disk that has failed stops the node itself. */
  readonly #crash = (error: unknown): void => {
    if (!isFault(error)) this.runtime.crash(error);
  };

  #newest(): ClusterConfig | null {
    return this.config ? newestFrom(this.config, this.#heard ? [this.#heard] : []) : this.#heard;
  }

  #setBoard(board: Hints['board'] | null): void {
    if (JSON.stringify(board) === JSON.stringify(this.board)) return;
    this.board = board;
    this.changes.notify();
  }

  #adopt(config: ClusterConfig): Promise<void> {
    return this.#adoptions.spend(1, () => this.#adoptAlone(config));
  }

  /** The piles that count as in sync since this store served without them. Only they can tell whether it is a fork. */
  #unsettled(config: ClusterConfig): string[] {
    return pilesWhere(config.piles, isInSync).filter((pile) => this.disk.runs.hasServedWithout(pile));
  }

  #mayServe(config: ClusterConfig): boolean {
    return (
      this.#cleared &&
      !this.removed &&
      !(this.#replacedIn && hasReplacedStore(this.#replacedIn, config, this.self.node)) &&
      // Nodes of the first release confirm nothing.
      (isFirstLevel(config) || this.#unsettled(config).every((pile) => hasConfirmed(this.disk.runs, config, pile)))
    );
  }

  async #apply(config: ClusterConfig): Promise<void> {
    const { self, disk } = this;
    const { runs } = disk;
    const registration = registrationOf(config, self);
    const absent = absenteesOf(config, self.node, self.pile);
    for (const pile of config.piles)
      if (this.config && !sameAs(pile, this.config.piles)) await runs.addPile(pile.name, FUTURE_PILES);
    for (const { name } of nodesOf(config, self.pile)) {
      const mark = partnerMark(name);
      if (runs.hasServedWithout(mark) && !absent.includes(mark) && runs.isConfirmedBy(name)) runs.rejoined(mark);
    }
    for (const pile of this.#unsettled(config))
      if (
        (isLastStage(this.config ?? config, pile) && sameAs(pileOf(config, pile), (this.config ?? config).piles)) ||
        hasConfirmed(runs, config, pile)
      )
        runs.rejoined(pile);
    for (;;) {
      const { incarnation } = runs.run;
      const adoption = adoptionOf(config, self, runs);
      await disk.adopt(adoption);
      if (await runs.follow(registration)) continue;
      runs.retain(config.nodes.map(({ name }) => name));
      const cleared = this.#mayServe(config);
      if (cleared && adoption.shares.length > 0 && !absent.includes(self.pile)) await runs.serveWithout(absent);
      if (incarnation !== runs.run.incarnation) continue;
      if (cleared && this.#mayServe(config)) disk.serve();
      return;
    }
  }

  async #adoptAlone(config: ClusterConfig): Promise<void> {
    const { self, disk, config: own } = this;
    if (own && (own.id === config.id || supersedes(own, config))) return;
    if (!this.#consider(config)) return;
    const epochFits = own?.epoch.id === config.epoch.id || config.epoch.forcedPile === self.pile || disk.empty;
    if (own && !(hasInLineage(config, own) && epochFits)) {
      throw new PilebridgeError(
        'SPLIT_BRAIN',
        `The data of node ${self.node} (generation ${own.generation}) has diverged from the config of its pile (generation ${config.generation}).`,
        `Run "pilebridge wipe --pile ${self.pile}" on this host, then start the node again.`,
      );
    }
    const state = stateOf(config.piles, self.pile);
    if (this.removed && config.epoch.id !== own?.epoch.id && config.epoch.forcedPile === self.pile) {
      this.#removal.config = null;
      await disk.remember(null);
    }
    await this.#apply(config);
    this.config = config;
    this.quorums.steer(this.#newest());
    this.runtime.log.info(
      { generation: config.generation, state, actor: config.actor, reason: config.reason },
      'adopted a config',
    );
    this.changes.notify();
  }
}
