import { refuse } from '../piles/operations.js';
import { isConnected, stateOf } from '../piles/states.js';
import { listed } from '../runtime/text.js';
import type { ClusterConfig } from './config.js';

/** The highest format level that this release knows. Nothing that other nodes read may need more than the config's. */
export const HIGHEST_LEVEL = 2;

/** What each node that answers says of its release. */
type Releases = ReadonlyMap<string, { level?: number | undefined }>;

/** The format level of a config or a node. The first release names none. */
export function levelOf({ level = 1 }: { level?: number | undefined }): number {
  return level;
}

/** Whether nodes of the first release may still take part. */
export function isFirstLevel(config: ClusterConfig): boolean {
  return levelOf(config) === 1;
}

/** The nodes that keep the cluster below the highest level: those of an older release, and those that do not answer. */
export function nodesToUpgrade(config: ClusterConfig, releases: Releases): string[] {
  if (levelOf(config) >= HIGHEST_LEVEL) return [];
  return config.nodes.map(({ name }) => name).filter((name) => levelOf(releases.get(name) ?? {}) < HIGHEST_LEVEL);
}

/** `feature` begins the sentence that refuses it. */
export function requireHighestLevel(config: ClusterConfig, releases: Releases, feature: string): void {
  if (levelOf(config) >= HIGHEST_LEVEL) return;
  const waiting = nodesToUpgrade(config, releases);
  throw refuse(
    `${feature} needs format level ${HIGHEST_LEVEL}, and the cluster is at level ${levelOf(config)}.`,
    waiting.length === 0
      ? 'Every node is upgraded, so try again in a moment.'
      : `Upgrade and start node ${listed(waiting)}. "pilebridge upgrade finish" does without DISCONNECTED piles.`,
  );
}

/** Raises the level past DISCONNECTED piles, and says what that changes. */
export function finishUpgrade(draft: ClusterConfig, releases: Releases): string[] {
  if (levelOf(draft) >= HIGHEST_LEVEL) return [];
  const waiting = nodesToUpgrade(draft, releases);
  const needed = draft.nodes.filter(
    ({ name, pile }) => waiting.includes(name) && isConnected(stateOf(draft.piles, pile)),
  );
  if (needed.length > 0) {
    throw refuse(
      `Node ${listed(needed.map(({ name }) => name))} has not reported format level ${HIGHEST_LEVEL}.`,
      'Upgrade and start it, or take its pile down.',
    );
  }
  draft.level = HIGHEST_LEVEL;
  return [
    `Raise the format level to ${HIGHEST_LEVEL}, for good`,
    ...(waiting.length > 0 ? [`Require node ${listed(waiting)} to be upgraded before a rejoin`] : []),
  ];
}
