import type { ClusterSpec } from '../../config/schema.js';
import { type ClusterConfig, nodesOf } from '../../distconf/config.js';
import { headsOf } from '../../distconf/lineage.js';
import type { EtcdQuorum } from '../../distconf/quorum.js';
import type { EtcdQuorums } from '../../distconf/quorums.js';
import { committedIn, withoutStrays } from '../../distconf/survey.js';
import { required } from '../../runtime/errors.js';
import { Notifier } from '../../runtime/notifier.js';
import { type Runtime, serviceForEach, startRoutine } from '../../runtime/runtime.js';
import { askAdmin, askNode } from '../nodes/reports.js';
import { type Role, roleOf, SERVING_NODE, type Sighting } from './role.js';

/** Each source is asked so many times within `detectionTime`. */
const LOOKS = 8;

/** Follows one pile's role. Each source is asked by itself, so that a frozen one holds up no news of the others. */
export class RoleWatcher {
  readonly changes = new Notifier();
  /** Null until the first answers, or until `detectionTime` has passed without them. */
  role: Role | null = null;
  readonly #sightings = new Map<string, Sighting>();
  /** The quorum that each sighting is from. */
  readonly #sources = new Map<string, EtcdQuorum>();
  #heads: ClusterConfig[] = [];
  readonly #startMs: number;
  readonly #nodeTurns = new Map<string, number>();
  /** The data epoch of a force recovery under which the role has been confirmed. */
  #forcedEpoch: string | null = null;

  constructor(
    private readonly runtime: Runtime,
    private readonly spec: ClusterSpec,
    private readonly quorums: EtcdQuorums,
    private readonly pile: string,
  ) {
    this.#startMs = runtime.clock.monotonicMs();
    const everyMs = spec.settings.detectionTime / LOOKS;
    const commits = new Notifier();
    quorums.watch(() => commits.notify(), runtime.signal);
    const followQuorums = serviceForEach(runtime, (name, own) =>
      startRoutine(own, { name: `reading etcd ${name}`, everyMs, on: [commits], round: () => this.#read(name) }),
    );
    const enlist = (): void => {
      for (const [name, quorum] of this.#sources) if (!quorums.all.includes(quorum)) this.#sightings.delete(name);
      followQuorums(quorums.all.map(({ name }) => name));
    };
    runtime.signal.addEventListener('abort', quorums.changes.subscribe(enlist));
    enlist();
    startRoutine(runtime, { name: 'asking a node', everyMs, round: () => this.#askNode() });
    startRoutine(runtime, { name: 'reviewing the role', everyMs: everyMs / 2, round: () => this.#review() });
  }

  async #read(name: string): Promise<void> {
    const { quorums, spec } = this;
    const askedMs = this.runtime.clock.monotonicMs();
    const quorum = quorums.get(name);
    const { committed, proposals } = (await quorum.read(spec.settings.detectionTime)).value;
    if (!committed || proposals.length > 0 || !quorums.all.includes(quorum)) return;
    this.#sightings.set(name, { config: committed, askedMs });
    this.#sources.set(name, quorum);
    const records = new Map(
      [...this.#sightings].map(([source, { config }]) => [source, { committed: config, proposals: [] }]),
    );
    this.#heads = headsOf(committedIn(withoutStrays({ records, silent: new Map() }, quorums.all)));
    quorums.follow(this.#heads);
    this.#review();
  }

  /** Only while the etcd quorums are slow to confirm. Clients are served without them, and so must be left alone. */
  async #askNode(): Promise<void> {
    const { spec } = this;
    const { detectionTime } = spec.settings;
    const askedMs = this.runtime.clock.monotonicMs();
    const ofEtcd = new Map(this.#heeded().filter(([source]) => source !== SERVING_NODE));
    if (roleOf(this.pile, ofEtcd, askedMs - detectionTime / 3) !== 'unknown') return;
    const [head] = this.#heads;
    const piles = head?.piles.map(({ name }) => ({ name, nodes: nodesOf(head, name) })) ?? spec.piles;
    // One node of each pile, so that a lost site holds nothing up. A node that answers is asked again.
    await Promise.all(
      piles.map(async ({ name, nodes }) => {
        const turn = this.#nodeTurns.get(name) ?? 0;
        const node = required<{ name: string; admin: string }>(nodes[turn % nodes.length], 'node');
        const check = await askAdmin<{ ok: boolean }>(spec, node.admin, '/tablets', detectionTime / 3);
        const config = check?.ok && (await askNode(spec, node, detectionTime / 3))?.config;
        if (config) this.#sightings.set(SERVING_NODE, { config, askedMs });
        else this.#nodeTurns.set(name, turn + 1);
        this.#review();
      }),
    );
  }

  /** The lost site's etcd is started once more for its wipe, which must not stop what runs on the recovered pile. */
  #heeded(): [string, Sighting][] {
    const own = this.#sightings.get(this.pile)?.config.epoch.id;
    return [...this.#sightings].filter(([, { config }]) => own !== this.#forcedEpoch || config.epoch.id === own);
  }

  #review(): void {
    const sinceMs = this.runtime.clock.monotonicMs() - this.spec.settings.detectionTime;
    const own = this.#sightings.get(this.pile)?.config.epoch;
    const role = roleOf(this.pile, new Map(this.#heeded()), sinceMs);
    if (role !== 'unknown' && own?.forcedPile) this.#forcedEpoch = own.id;
    if (role === this.role || (role === 'unknown' && sinceMs < this.#startMs)) return;
    this.role = role;
    this.changes.notify();
  }
}
