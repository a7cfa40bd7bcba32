import type { ClusterSpec } from '../config/schema.js';
import { DataFolder, readIdentity } from '../disk/data-folder.js';
import type { ClusterConfig } from '../distconf/config.js';
import { areDiverged, headsOf } from '../distconf/lineage.js';
import { type Quorums, STEP_TIMEOUT_MS } from '../distconf/quorums.js';
import { committedIn, unreachableError } from '../distconf/survey.js';
import { pileIn, stateOf } from '../piles/states.js';
import { PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { listed } from '../runtime/text.js';
import { askNodes } from './nodes.js';

export interface Wiped {
  survivor: ClusterConfig;
  changed: boolean;
  warnings: string[];
}

/** The quorum goes first: a node whose data outlives a crash in between refuses to start until it is wiped too. */
export async function wipePile(
  spec: ClusterSpec,
  quorums: Quorums,
  pile: string,
  { dryRun, expectGeneration }: { dryRun?: boolean | undefined; expectGeneration?: number | undefined },
  onPlan: (plan: Wiped) => void,
): Promise<Wiped> {
  const [survey, running] = await Promise.all([
    quorums.survey({ timeoutMs: STEP_TIMEOUT_MS }),
    askNodes(spec, (name) => name === pile),
  ]);
  const survivor = headsOf(committedIn(survey)).find((head) => {
    const primary = pileIn(head.piles, 'PRIMARY') ?? '';
    return stateOf(head.piles, pile) === 'DISCONNECTED' && survey.records.get(primary)?.committed?.id === head.id;
  });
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
  if (running.size > 0)
    throw new PilebridgeError(
      'REFUSED',
      `Node ${listed([...running.keys()])} of pile ${pile} is running.`,
      "Stop the pile's nodes, and leave its etcd running.",
    );
  const record = survey.records.get(pile);
  if (!record) throw unreachableError([[pile, survey.silent.get(pile) ?? '']]);

  const folders: DataFolder[] = [];
  const warnings: string[] = [];
  try {
    for (const node of spec.piles.find(({ name }) => name === pile)?.nodes ?? []) {
      // Hosts often share a path, so only the stamp in the folder says whose it is.
      const identity = await readIdentity(node.dataDir);
      if (identity?.cluster === spec.name && identity.node === node.name)
        folders.push(await DataFolder.lock(node.dataDir));
      else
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
