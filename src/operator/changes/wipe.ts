import type { ClusterSpec } from '../../config/schema.js';
import type { Sighting } from '../../disk/runs/history.js';
import { type ClusterConfig, nodesOf } from '../../distconf/config.js';
import { areDiverged, hasReplaced, headsOf } from '../../distconf/lineage.js';
import { type EtcdQuorums, STEP_TIMEOUT_MS } from '../../distconf/quorums.js';
import { committedIn, readRecord, unreachableError } from '../../distconf/survey.js';
import { leaderOf, pileIn, stateOf } from '../../piles/states.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';
import { listed } from '../../runtime/text.js';
import { doubtsAboutSurvivor } from './wipe-check.js';
import { type LockedStore, thisHost, type WipeHost } from './wipe-host.js';

interface WipeOptions {
  dryRun?: boolean | undefined;
  expectGeneration?: number | undefined;
  force?: boolean | undefined;
}

export interface Wiped {
  survivor: ClusterConfig;
  changed: boolean;
  warnings: string[];
}

/** The quorum goes first: a node whose data outlives a crash in between refuses to start until it is wiped too. */
export async function wipePile(
  spec: ClusterSpec,
  quorums: EtcdQuorums,
  pile: string,
  { dryRun, expectGeneration, force }: WipeOptions,
  onPlan: (plan: Wiped) => void,
  host: WipeHost = thisHost(spec),
): Promise<Wiped> {
  const [survey, reports] = await Promise.all([quorums.survey({ timeoutMs: STEP_TIMEOUT_MS }), host.askNodes()]);
  const sides = headsOf(committedIn(survey)).filter((head) => {
    const primary = pileIn(head.piles, 'PRIMARY') ?? '';
    return stateOf(head.piles, pile) === 'DISCONNECTED' && survey.records.get(primary)?.committed?.id === head.id;
  });
  // With three piles both halves of a split brain may have this one disconnected. The one that is given up is stopped.
  const runs = (head: ClusterConfig): boolean =>
    nodesOf(head, leaderOf(head.piles)).some(({ name }) => reports.has(name));
  const survivor = sides.find(runs) ?? sides[0];
  if (!survivor) {
    const message = `No other reachable pile is PRIMARY by a config that marks pile ${pile} DISCONNECTED.`;
    throw new PilebridgeError(
      'REFUSED',
      message,
      `Pile ${pile} may hold the only copy. Fail it over or take it down first.`,
    );
  }
  if ((expectGeneration ?? survivor.generation) !== survivor.generation) {
    throw new PilebridgeError(
      'REFUSED',
      `The generation is ${survivor.generation}, not ${expectGeneration ?? 0}.`,
      '"pilebridge history" shows what changed.',
    );
  }
  const running = [...reports.values()].filter((report) => report.pile === pile).map(({ node }) => node);
  if (running.length > 0)
    throw new PilebridgeError(
      'REFUSED',
      `Node ${listed(running)} of pile ${pile} is running.`,
      "Stop the pile's nodes, and leave its etcd running.",
    );
  // A survey leaves out a pile that has been removed.
  const record = await readRecord(quorums.get(pile), STEP_TIMEOUT_MS);

  const folders: LockedStore[] = [];
  const warnings: string[] = [];
  const remembered = new Map<string, Record<string, Sighting>>();
  try {
    for (const node of spec.piles.find(({ name }) => name === pile)?.nodes ?? []) {
      const store = await host.lock(node);
      if (store) {
        folders.push(store);
        remembered.set(node.name, await store.sightings());
      } else
        warnings.push(
          `Node ${node.name} has no data on this host. If it has any on its own, run this command there too.`,
        );
    }
    if (record.committed && areDiverged(record.committed, survivor)) {
      warnings.unshift(
        `Whatever was written only to pile ${pile}, up to its generation ${record.committed.generation}, is lost for good.`,
      );
    }
    const changed = folders.length > 0 || record.committed?.id !== survivor.id;
    const doubts = changed ? doubtsAboutSurvivor(survivor, reports, remembered) : [];
    if (record.committed && hasReplaced(record.committed, survivor))
      doubts.unshift(
        `The other side is from a backup, older than generation ${record.committed.generation} of pile ${pile}.`,
      );
    if (doubts.length > 0 && !force) {
      throw new PilebridgeError(
        'REFUSED',
        `Pile ${pile} may hold the last good copy of some data. ${doubts.join(' ')}`,
        'Nothing changed. Start or mend the other piles first. --force erases it all the same.',
      );
    }
    warnings.unshift(...doubts.map((doubt) => `${doubt} What only pile ${pile} has is lost for good.`));
    if (changed && !dryRun) {
      onPlan({ survivor, changed, warnings });
      const history = quorums.historySource(survivor, [pileIn(survivor.piles, 'PRIMARY') ?? '']);
      await quorums.get(pile).reset({ committed: survivor, proposals: [] }, STEP_TIMEOUT_MS, history);
      for (const folder of folders) await folder.wipe();
      await quorums.mendWitness(survivor).catch((error: unknown) => {
        if (!isFault(error)) throw error;
        warnings.push('The witness does not answer. The controller resets it once it and every pile do.');
      });
    }
    return { survivor, changed, warnings };
  } catch (error) {
    throw isFault(error) ? unreachableError([[pile, error.message]]) : error;
  } finally {
    for (const folder of folders) folder.unlock();
  }
}
