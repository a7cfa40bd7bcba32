import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { loadClusterFile } from '../config/cluster-file.js';
import type { ClusterSpec } from '../config/schema.js';
import { send } from '../operator/nodes/http.js';
import { requireKnownPile } from '../piles/planner.js';
import { SCHEMES } from '../piles/redundancy.js';
import { Deadline, sleep, systemClock } from '../runtime/clock.js';
import { checkFormat, hasCode, PilebridgeError } from '../runtime/errors.js';
import { findEtcd } from './etcd-binary.js';
import {
  addToClusterFiles,
  clusterFileOf,
  type Layout,
  layOut,
  type LocalEtcd,
  type Shape,
  WITNESS_SITE,
  witnessLinkOf,
  writeClusterFiles,
} from './layout.js';
import { type Member, membersOf, statePath } from './members.js';
import { claimPorts } from './ports.js';
import { isAlive, signalIfAlive, type Started, startDetached } from './processes.js';
import type { Credentials } from './secrets.js';

const STATE_FORMAT = 1;
const WAIT_MS = 60_000;
const DEFAULT_SHAPE: Shape = {
  piles: 2,
  nodes: 1,
  etcdMembers: 1,
  redundancy: ['none'],
  faults: false,
  witness: false,
  autoFailover: false,
  autoRejoin: false,
  set: {},
};

export interface DevState {
  format: number;
  layout: Layout;
  processes: Record<string, Started>;
  isolated: string[];
}

export interface Selection {
  pile?: string | undefined;
  node?: string | undefined;
  etcd?: string | undefined;
  witness?: boolean | undefined;
}

interface EtcdStatus {
  endpoint: string;
  pid: number | null;
  dataDir: string;
}

export interface DevStatus {
  config: string;
  piles: {
    name: string;
    /** Sees the other piles as this one does, partitions included. */
    config: string;
    etcd: EtcdStatus[];
    nodes: { name: string; pid: number | null; dataDir: string; s3: string; nbd: string; admin: string }[];
  }[];
  witness: EtcdStatus | null;
  credentials: Credentials | null;
}

function fewestNodesFor(redundancies: string[] = []): number {
  return Math.max(1, ...Object.entries(SCHEMES).map(([name, { width }]) => (redundancies.includes(name) ? width : 1)));
}

/** Real etcd and node processes on loopback, which outlive the command that starts them. */
export class LocalCluster {
  private constructor(
    readonly dir: string,
    private readonly state: DevState,
    private readonly secure: { spec: ClusterSpec; credentials: Credentials | null } | null,
  ) {}

  static async open(folder: string): Promise<LocalCluster> {
    const cluster = await LocalCluster.#load(resolve(folder));
    if (cluster) return cluster;
    throw new PilebridgeError(
      'USAGE',
      `There is no local cluster in ${folder}.`,
      'Start one with "pilebridge dev up", or name its folder with --dir.',
    );
  }

  /** Starts a new cluster or what is in the folder, and returns when it serves. */
  static async up(folder: string, wanted: Partial<Shape>, say: (line: string) => void): Promise<LocalCluster> {
    await findEtcd(say);
    const known = await LocalCluster.#load(resolve(folder));
    const cluster = await LocalCluster.prepare(folder, wanted);
    try {
      await cluster.#bringUp();
    } catch (error) {
      if (!known) await cluster.down();
      throw error;
    }
    return cluster;
  }

  /** Writes the files of a cluster, and starts nothing. */
  static async prepare(folder: string, wanted: Partial<Shape>): Promise<LocalCluster> {
    const dir = resolve(folder);
    await mkdir(join(dir, 'logs'), { recursive: true });
    const known = await LocalCluster.#load(dir);

    const before = known?.state.layout.shape ?? { ...DEFAULT_SHAPE, nodes: fewestNodesFor(wanted.redundancy) };
    const shape = { ...before, ...wanted, set: { ...before.set, ...wanted.set } };
    if (shape.autoFailover && !shape.witness) {
      throw new PilebridgeError('USAGE', 'Automatic failover needs a witness.', 'Add --witness.');
    }
    if (known && JSON.stringify({ ...shape, set: {} }) !== JSON.stringify({ ...before, set: {} })) {
      throw new PilebridgeError(
        'USAGE',
        `The cluster in ${dir} has another shape.`,
        'Leave out the flags to restart it, or use another --dir.',
      );
    }
    const layout = layOut(dir, shape, known?.state.layout.firstPort ?? (await claimPorts(dir)));
    if (!known || JSON.stringify(layout) !== JSON.stringify(known.state.layout)) await writeClusterFiles(dir, layout);
    const cluster = await LocalCluster.#of(
      dir,
      {
        format: STATE_FORMAT,
        processes: {},
        isolated: [],
        ...known?.state,
        layout,
      },
      true,
    );
    await cluster.#save();
    return cluster;
  }

  /** Writes the next pile into the cluster file and starts its processes. The cluster is left to `config apply`. */
  async addPile({
    nodes,
    redundancy = 'none',
  }: {
    nodes?: number | undefined;
    redundancy?: string | undefined;
  }): Promise<LocalCluster> {
    const { shape, firstPort } = this.state.layout;
    const added = [...(shape.added ?? []), { nodes: nodes ?? fewestNodesFor([redundancy]), redundancy }];
    const layout = layOut(this.dir, { ...shape, added }, firstPort);
    await addToClusterFiles(this.dir, layout);
    const grown = await LocalCluster.#of(this.dir, { ...this.state, layout }, true);
    await grown.#save();
    await grown.#tellRelay();
    await grown.#startSites(grown.#select({ pile: layout.piles.at(-1)?.name }));
    return grown;
  }

  status(): DevStatus {
    const { layout, processes } = this.state;
    const s = this.secure ? 's' : '';
    const pidOf = (name: string): number | null => (isAlive(processes[name]) ? processes[name].pid : null);
    const etcdStatus = ({ name, endpoint, dataDir }: LocalEtcd): EtcdStatus => ({
      endpoint,
      pid: pidOf(name),
      dataDir,
    });
    return {
      config: clusterFileOf(this.dir, layout),
      piles: layout.piles.map(({ name, etcd, nodes }) => ({
        name,
        config: clusterFileOf(this.dir, layout, name),
        etcd: etcd.map(etcdStatus),
        nodes: nodes.map((node) => ({
          name: node.name,
          pid: pidOf(node.name),
          dataDir: node.dataDir,
          s3: `http${s}://${node.s3}`,
          nbd: `nbd${s}://${node.nbd}`,
          admin: `http${s}://${node.admin}`,
        })),
      })),
      witness: layout.witness && etcdStatus(layout.witness),
      credentials: this.secure?.credentials ?? null,
    };
  }

  start(selection: Selection): Promise<void> {
    return this.#start(this.#select(selection));
  }

  kill(selection: Selection): Promise<void> {
    return this.#kill(this.#select(selection));
  }

  signal(selection: Selection, signal: 'SIGSTOP' | 'SIGCONT'): void {
    for (const { name } of this.#select(selection)) signalIfAlive(this.state.processes[name], signal);
  }

  /** Cuts one more pile off from the other piles, or the witness from all, or with null mends every link. */
  async isolate(pile: string | null, fromWitnessToo = false): Promise<void> {
    const { relay, piles } = this.state.layout;
    if (!relay)
      throw new PilebridgeError(
        'USAGE',
        'This cluster has no links that can be cut.',
        'Start one with "pilebridge dev up --faults" in another --dir.',
      );
    if (pile === WITNESS_SITE) this.#select({ witness: true });
    else if (pile !== null) requireKnownPile(piles, pile);
    this.state.isolated =
      pile === null ? [] : [...this.state.isolated, pile, ...(fromWitnessToo ? [witnessLinkOf(pile)] : [])];
    await this.#save();
    await this.#tellRelay();
  }

  /** Every process may be killed at any instant, so that is how they are stopped, frozen ones too. */
  down(): Promise<void> {
    return this.#kill(this.#members());
  }

  static async #of(dir: string, state: DevState, prepare: boolean): Promise<LocalCluster> {
    if (!state.layout.shape.secure) return new LocalCluster(dir, state, null);
    const { makeSecrets, credentialsIn } = await import('./secrets.js');
    const spec = await loadClusterFile(clusterFileOf(dir, state.layout));
    if (prepare) await makeSecrets(dir, spec);
    return new LocalCluster(dir, state, { spec, credentials: await credentialsIn(dir) });
  }

  static async #load(dir: string): Promise<LocalCluster | null> {
    try {
      const state = JSON.parse(await readFile(statePath(dir), 'utf8')) as DevState;
      checkFormat(statePath(dir), state.format, STATE_FORMAT);
      return await LocalCluster.#of(dir, state, false);
    } catch (error) {
      if (hasCode(error, 'ENOENT')) return null;
      throw error;
    }
  }

  async #bringUp(): Promise<void> {
    const { piles } = await loadClusterFile(this.status().config);
    const removed = this.state.layout.piles.filter(({ name }) => !piles.some((pile) => pile.name === name));
    const members = this.#members().filter(({ pile }) => !removed.some(({ name }) => name === pile));
    for (const { name } of members) signalIfAlive(this.state.processes[name], 'SIGCONT');
    await this.#startSites(members);
    const { Cluster } = await import('../operator/cluster.js');
    const cluster = await Cluster.open(this.status().config);
    try {
      await cluster.init();
      await cluster.change({ kind: 'update', set: [] }, { timeoutMs: WAIT_MS });
    } finally {
      cluster.close();
    }
  }

  /** A secure etcd gets its password before any node needs it. */
  async #startSites(members: Member[]): Promise<void> {
    if (this.secure) {
      const { spec } = this.secure;
      const has = (site: string): boolean => members.some(({ pile }) => pile === site);
      const sites = {
        piles: spec.piles.filter(({ name }) => has(name)),
        witness: has(WITNESS_SITE) ? spec.witness : undefined,
      };
      await this.#start(members.filter(({ kind }) => kind !== 'node'));
      await (await import('./secrets.js')).requireEtcdPassword({ ...spec, ...sites }, WAIT_MS);
    }
    await this.#start(members);
  }

  async #tellRelay(): Promise<void> {
    const { layout, processes } = this.state;
    if (layout.relay && isAlive(processes['relay']))
      (await send(layout.relay, { path: '/', timeoutMs: WAIT_MS })).resume();
  }

  #members(): Member[] {
    return membersOf(this.dir, this.state.layout);
  }

  #select({ witness, node, etcd, pile = witness ? WITNESS_SITE : undefined }: Selection): Member[] {
    const members = this.#members();
    const chosen = members.filter(
      (member) =>
        member.pile === pile ||
        (member.kind === 'node'
          ? member.name === node
          : member.kind === 'etcd' && (member.pile === etcd || member.name === etcd)),
    );
    if (chosen.length > 0) return chosen;
    const names = members.filter(({ kind }) => kind !== 'relay').map(({ name }) => name);
    throw new PilebridgeError(
      'USAGE',
      `Nothing in this cluster is called "${pile ?? node ?? etcd ?? ''}".`,
      `It has ${names.join(', ')}.`,
    );
  }

  async #start(members: Member[]): Promise<void> {
    const { processes } = this.state;
    const logOf = (name: string): string => join(this.dir, 'logs', `${name}.log`);
    for (const { name, kind, args } of members) {
      if (isAlive(processes[name])) continue;
      processes[name] = await startDetached(
        [kind === 'etcd' ? await findEtcd(() => undefined) : process.execPath, ...args],
        logOf(name),
      );
      await this.#save();
    }
    const agent = this.secure ? (await import('./secrets.js')).agentFor(this.secure.spec) : undefined;
    for (const { name, kind, address, path } of members) {
      await this.#until(`${name} did not answer`, async () => {
        if (!isAlive(processes[name])) {
          const ending = (await readFile(logOf(name), 'utf8')).trim().split('\n').slice(-2).join('\n');
          throw new PilebridgeError('FAULT', `${name} did not start:\n${ending}`, `Its log is ${logOf(name)}.`);
        }
        return send(address, { path, timeoutMs: 1000 }, kind === 'relay' ? undefined : agent).then(
          (response) => Boolean(response.resume()),
          () => false,
        );
      });
    }
  }

  async #kill(members: Member[]): Promise<void> {
    const started = members.map(({ name }) => this.state.processes[name]);
    for (const one of started) signalIfAlive(one, 'SIGKILL');
    await this.#until('A process did not end', () => !started.some(isAlive));
  }

  async #until(failure: string, done: () => boolean | Promise<boolean>): Promise<void> {
    const deadline = new Deadline(systemClock, WAIT_MS);
    while (!(await done())) {
      if (deadline.passed())
        throw new PilebridgeError(
          'TIMEOUT',
          `${failure} in time.`,
          `Thaw it if it is frozen. The logs are in ${join(this.dir, 'logs')}.`,
        );
      await sleep(systemClock, 30);
    }
  }

  async #save(): Promise<void> {
    const fresh = `${statePath(this.dir)}.${process.pid}`;
    await writeFile(fresh, JSON.stringify(this.state));
    await rename(fresh, statePath(this.dir));
  }
}
