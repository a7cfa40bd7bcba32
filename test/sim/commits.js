import { submodeOf } from '../../dist/distconf/config.js';
import { areDiverged, hasInLineage } from '../../dist/distconf/lineage.js';
import { describeStates, isInSync } from '../../dist/piles/states.js';

/** A pile or a node that `later` has, though one of its committed ancestors had removed it. */
export function revivalIn(committed, later) {
  for (const earlier of committed.filter(({ id }) => later.lineage.includes(id))) {
    for (const kind of ['piles', 'nodes']) {
      const revived = later[kind].find(
        ({ name, added }) =>
          (!added || hasInLineage(earlier, added)) &&
          !earlier[kind].some((member) => member.name === name && member.added?.id === added?.id),
      );
      if (revived)
        return `generation ${later.generation} brings back ${revived.name}, which ${earlier.generation} had removed`;
    }
  }
  return null;
}

/** Follows every config that any quorum has held as committed. */
export class Commits {
  head = null;
  fork = null;
  /** Called once, at the instant of the next commit. */
  onNext = null;
  /** While an operator forks the config on purpose, `head` follows only its own side. */
  forking = false;
  #seen = new Map();

  constructor(count, say) {
    Object.assign(this, { count, say });
  }

  see(config) {
    if (!config || this.#seen.has(config.id)) return;
    this.#seen.set(config.id, config);
    const { head, count } = this;
    this.say(`generation ${config.generation}: ${describeStates(config.piles)} (${config.actor}: ${config.reason})`);
    if (this.forking && areDiverged(head, config)) return;
    if (head && areDiverged(head, config))
      this.fork ??= `generations ${head.generation} and ${config.generation} have diverged`;
    this.fork ??= revivalIn([...this.#seen.values()], config);
    if (head?.generation > config.generation) return;
    this.head = config;
    if (!head) return;
    const { onNext } = this;
    this.onNext = null;
    onNext?.(config);
    if (config.parentId === head.id && head.scheduled) this.#checkSchedule(head.scheduled, config);
    if (config.lineage.at(-1) !== config.parentId) count('a proposal in doubt');
    if (config.parentId !== head.id) count('a commit in doubt');
    if (config.reason.includes('going on without')) count('a disk of mirror-2 left out');
    if (config.reason.startsWith('automatic')) count(`an ${config.reason.split(':')[0]}`);
    for (const { name, state } of config.piles)
      if (submodeOf(head, name) && state === 'DISCONNECTED') count(`a rejoin broken off in ${submodeOf(head, name)}`);
    const inSync = config.piles.filter(({ state }) => isInSync(state)).map(({ name }) => name);
    const repairing = config.groups.some(({ sides }) =>
      sides.some(({ pile, disks }) => inSync.includes(pile) && disks.some(({ fill }) => fill)),
    );
    if (repairing && config.piles.some(({ name }) => submodeOf(config, name))) count('a repair during a rejoin');
  }

  /** By the clock of the controller that starts it, a scheduled switchover comes once, and within a minute of its time. */
  #checkSchedule({ at, missed }, { scheduled, reason, time, piles }) {
    if (scheduled?.missed && !missed) this.count('a scheduled switchover missed');
    if (!reason.endsWith(' scheduled') || !piles.some(({ state }) => state === 'PROMOTED')) return;
    this.count('a scheduled switchover started');
    const lateMs = Date.parse(time) - Date.parse(at);
    if (scheduled || missed || lateMs < 0 || lateMs > 60_000)
      this.fork ??= `the switchover for ${at} started at ${time}, and left ${JSON.stringify(scheduled)}`;
  }
}
