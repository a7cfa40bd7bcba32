import { leaderOf } from '../piles/states.js';
import { type Ancestor, type ClusterConfig, incarnationOf, nodesOf } from './config.js';

/** Whether `config` is `ancestor` or comes from it. Generations alone never tell: two halves of a split share them. */
export function hasInLineage(config: ClusterConfig, ancestor: Ancestor): boolean {
  return config.id === ancestor.id || config.lineage.includes(ancestor.id) || ancestor.generation < config.lineageFloor;
}

/** Whether `config` may replace `older` wherever that is held. Nothing carries over from another data epoch. */
export function supersedes(config: ClusterConfig, older: ClusterConfig): boolean {
  return config.id !== older.id && config.epoch.id === older.epoch.id && hasInLineage(config, older);
}

export function areDiverged(left: ClusterConfig, right: ClusterConfig): boolean {
  return left.id !== right.id && !supersedes(left, right) && !supersedes(right, left);
}

/** Whether a later config, in any data epoch, has given a node another store than it has in `older`. */
export function hasReplacedStore(later: ClusterConfig, older: ClusterConfig, node: string): boolean {
  const [before, after] = [older, later].map(({ nodes }) => nodes.find(({ name }) => name === node));
  if (!before?.storeId || !after || later.id === older.id || !hasInLineage(later, older)) return false;
  return incarnationOf(before) !== incarnationOf(after);
}

/** Whether `older` can only be from a backup, since its leading pile has been wiped or refilled after it. */
export function hasReplaced(later: ClusterConfig, older: ClusterConfig): boolean {
  const leader = leaderOf(older.piles);
  return (
    leader !== later.epoch.forcedPile && nodesOf(older, leader).some(({ name }) => hasReplacedStore(later, older, name))
  );
}

/** The configs that no other one supersedes, highest generation first. More than one is a split brain. */
export function headsOf(configs: readonly ClusterConfig[]): ClusterConfig[] {
  const distinct = [...new Map(configs.map((config) => [config.id, config])).values()];
  return distinct
    .filter((config) => !distinct.some((other) => supersedes(other, config)))
    .sort((left, right) => right.generation - left.generation);
}

/** The newest of `configs` on the side of `base`. */
export function newestFrom(base: ClusterConfig, configs: readonly ClusterConfig[]): ClusterConfig {
  const [head, ...rivals] = headsOf(configs.filter((config) => supersedes(config, base)));
  return head && rivals.length === 0 ? head : base;
}
