import { expect } from 'vitest';
import { openQuorums } from '../../dist/distconf/open.js';
import { systemClock } from '../../dist/runtime/clock.js';
import { type RealCluster } from './real-cluster.js';

/** Waits until all quorums hold one config, no proposal and no transition. */
export async function settled(cluster: RealCluster) {
  const quorums = openQuorums(cluster.operator.spec, systemClock);
  const summary = async () => {
    const records = [...(await quorums.survey({ timeoutMs: 3000 })).records.values()];
    const moving = records.some(({ committed }) =>
      committed.piles.some(({ state }) => /MOTED|SUSPENDED|NOT_/.test(state)),
    );
    return [
      new Set(records.map(({ committed }) => committed.id)).size,
      records.flatMap(({ proposals }) => proposals).length,
      moving,
    ];
  };
  await expect.poll(summary).toEqual([1, 0, false]);
  quorums.close();
  return cluster.states();
}
