import type { ClusterSpec } from '../../config/schema.js';
import { headsOf } from '../../distconf/lineage.js';
import { WITNESS } from '../../distconf/quorum.js';
import type { EtcdQuorums } from '../../distconf/quorums.js';
import { required } from '../../runtime/errors.js';
import { Notifier } from '../../runtime/notifier.js';
import { type Runtime, startRoutine } from '../../runtime/runtime.js';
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
    for (const { store } of quorums.piles) store.watch(() => commits.notify(), runtime.signal);
    for (const name of [...quorums.piles.map((quorum) => quorum.name), WITNESS])
      startRoutine(runtime, { name: `reading etcd ${name}`, everyMs, on: [commits], round: () => this.#read(name) });
    startRoutine(runtime, { name: 'asking a node', everyMs, round: () => this.#askNode() });
    startRoutine(runtime, { name: 'reviewing the role', everyMs: everyMs / 2, round: () => this.#review() });
  }

  async #read(name: string): Promise<void> {
    const { quorums, spec } = this;
    if (name === WITNESS) {
      const configs = [...this.#sightings].flatMap(([source, { config }]) => (source === WITNESS ? [] : config));
      if (quorums.useWitness(headsOf(configs)[0]?.witness)) this.#sightings.delete(WITNESS);
    }
    const askedMs = this.runtime.clock.monotonicMs();
    const record = await quorums.all.find((quorum) => quorum.name === name)?.read(spec.settings.detectionTime);
    if (!record?.value.committed || record.value.proposals.length > 0) return;
    this.#sightings.set(name, { config: record.value.committed, askedMs });
    this.#review();
  }

  /** Only while the etcd quorums are slow to confirm. Clients are served without them, and so must be left alone. */
  async #askNode(): Promise<void> {
    const { spec } = this;
    const { detectionTime } = spec.settings;
    const askedMs = this.runtime.clock.monotonicMs();
    const ofEtcd = new Map(this.#heeded().filter(([source]) => source !== SERVING_NODE));
    if (roleOf(this.pile, ofEtcd, askedMs - detectionTime / 3) !== 'unknown') return;
    // One node of each pile, so that a lost site holds nothing up. A node that answers is asked again.
    await Promise.all(
      spec.piles.map(async ({ name, nodes }) => {
        const turn = this.#nodeTurns.get(name) ?? 0;
        const node = required(nodes[turn % nodes.length], 'node');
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
