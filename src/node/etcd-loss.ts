import type { RunLedger } from '../disk/runs/run-ledger.js';
import { type ClusterConfig, nodesOf, schemeOf, sidesOf } from '../distconf/config.js';
import type { EtcdQuorums } from '../distconf/quorums.js';
import type { Survey } from '../distconf/survey.js';
import { isConnected, pilesWhere } from '../piles/states.js';
import { Fault } from '../runtime/fault.js';

const TIMEOUT_MS = 2000;

/**
 * Keeps a `mirror-2` pile from going on with a stale copy after its etcd was lost. Only the etcd says that a node was
 * left out, so that node would refill it with a config by which it is complete, and then leave out the other.
 *
 * A node that refills the etcd while it lacks the word of another marks the etcd first. Every node of the pile then
 * counts as unsure, and the pile as failed, until that node has been heard or an operator has forced the pile.
 */
export class EtcdLoss {
  cause: string | null = null;
  /** The peers that have told this node their config. */
  heard: { node: string; storeId: string | undefined }[] = [];

  constructor(
    private readonly self: { node: string; pile: string },
    private readonly quorums: EtcdQuorums,
    private readonly runs: RunLedger,
  ) {}

  /** To be called before `known` goes into an etcd that has lost configs. Another connected pile has seen them all. */
  async note(known: ClusterConfig, { records }: Survey): Promise<void> {
    const connected = pilesWhere(known.piles, isConnected);
    const vouched = connected.some((pile) => pile !== this.self.pile && records.get(pile)?.committed);
    if (vouched || !connected.includes(this.self.pile) || this.#unheard(known) === undefined) return;
    const quorum = this.quorums.get(this.self.pile);
    const { value, revision } = await quorum.readHint('refilled', TIMEOUT_MS);
    if (
      value?.epoch !== known.epoch.id &&
      !(await quorum.swapHint('refilled', revision, { epoch: known.epoch.id }, TIMEOUT_MS))
    )
      throw new Fault('RACE', 'another node is refilling the etcd');
    await this.review(known);
  }

  /** `config` must be the newest that the node has heard of. */
  async review(config: ClusterConfig): Promise<void> {
    if (!config.piles.some(({ name }) => name === this.self.pile && schemeOf(config, name).needsAll)) {
      this.cause = null;
      return;
    }
    const unheard = this.#unheard(config);
    const quorum = this.quorums.get(this.self.pile);
    const { value, revision } = await quorum.readHint('refilled', TIMEOUT_MS);
    const marked = value?.epoch === config.epoch.id;
    if (marked && unheard === undefined) await quorum.swapHint('refilled', revision, { epoch: null }, TIMEOUT_MS);
    this.cause =
      marked && unheard !== undefined
        ? `the etcd of pile ${this.self.pile} was lost, and only node ${unheard} can tell whether the pile went on without the others`
        : null;
  }

  /** A node with a disk that counts, whose own store has not spoken. */
  #unheard(config: ClusterConfig): string | undefined {
    const { pile } = this.self;
    const heard = [...this.heard, { node: this.self.node, storeId: this.runs.storeId }];
    const disks = schemeOf(config, pile).needsAll ? sidesOf(config, pile).flatMap((side) => side.disks) : [];
    return nodesOf(config, pile).find(
      ({ name, storeId }) =>
        storeId !== null &&
        disks.some(({ node, fill }) => node === name && fill?.stage !== 'blank') &&
        !heard.some((peer) => peer.node === name && peer.storeId === storeId),
    )?.name;
  }
}
