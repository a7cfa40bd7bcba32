// With `node --import`, takes the safeguard that PLANT names out of the built code as it loads. The files stay as they are.
import { register } from 'node:module';
import { isMainThread } from 'node:worker_threads';

/** For each: the file, and pairs of what to find and what to put there. */
export const PLANTS = {
  'the read ping': [
    'proxyproxy/proxy-proxy.js',
    /round\.askAll\(others, .*?\}\)\)/,
    '[]',
    /async ping\(request\) \{/,
    '$& return;',
  ],
  'the PPGeneration check': ['disk/disk.js', /served\?\.fence\.ppGeneration !== [^{]*\{/, '!served) {'],

  'the Keep stage': ['copy/passes.js', /yield\* this\.keeps\(after, work\);/, ''],
  'the tablet block': ['disk/disk.js', /actor\.generation <= generation/, 'false'],
  "the journal's sync": ['disk/engine/journal.js', /file\.sync\(\)/, 'null'],
  "a volume's sync": ['disk/rows/replicas.js', /if \(request\.sync\)/, 'if (false)'],
  'the resync interlock': [
    'volumes/tablet/interval-lock.js',
    /async hold\(.*\) \{/,
    '$& if (spans[0].extent[1] >= 256) return work();',
  ],
  'the dirty mark': ['volumes/tablet/mirror.js', /await this\.log\.submit\(\['exclude'.*/, ''],
};

/** These need a mishap to show, so they are looked for with `--mishaps`. */
export const MISHAP_PLANTS = {
  'the run check': ['disk/runs/history.js', /export function wentBack\(.*\) \{/, '$& return false;'],
  'the count of row syncs': ['disk/runs/history.js', / \|\| own\[1\] < seen\[1\]/, ''],
  'the news of the last write': ['node/run-check.js', /onServed\(\) \{/, '$& return;'],
  'the wait for the others at a start': ['node/run-check.js', /this\.#consulted\.has\(name\)/, 'true'],
  'the note of serving alone': ['disk/runs/run-ledger.js', /later\(state\.servedWithout\)/, '[]'],
  "the stop of a fork's tablets": ['tablets/host.js', /stopAll\(cause\) \{/, '$& return;'],
  'the wait after a missed rejoin': ['node/forks.js', /export function hasConfirmed\(.*\) \{/, '$& return true;'],
  "the list of a fork's stores": ['node/forks.js', /, fork: \{.*stores \}/, ''],
  'the abandoning of shares': ['disk/retired-shares.js', /historyEnds && /, 'false && '],
  'the refusal of a clone': ['node/run-check.js', /return 'clone';/g, "return 'current';"],
  "the witness's pulse": ['distconf/pulse.js', /remembered\.some\(/, '[].some('],
  "the wipe's check": ['operator/changes/wipe.js', /doubts\.length > 0 && !force/, 'false'],
  'the stop at a hole in a log': [
    'tablets/log/recovery.js',
    /!warm && at !== \(checkpoint\?\.position \?\? ORIGIN\)/,
    'false',
  ],
  'the search in other stores': ['node/rescue.js', /found\.set\(id, blob\)/, 'null'],
  "a rejoin's stop at a loss": ['copy/copy-job.js', /stream\.mayLose\?\.\(\) === false/, 'false'],
};

/** These are looked for with `--holders`. */
export const HOLDER_PLANTS = {
  'the session check of writes': ['volumes/tablet/tablet.js', /sessions\.require\(session\);/g, ''],
  'the session check of reads': ['volumes/tablet/sessions.js', /this\.require\(holder\.session\);/, ';'],
  'the bar': ['volumes/tablet/holds.js', /barred\.includes\(holder\)/, 'false'],
  "a holder's inheritance": ['volumes/tablet/holds.js', /follows \? hold\.known : mark/, 'mark'],
  'the check for a loss before a read': ['volumes/tablet/sessions.js', /holder\?\.replays &&/, 'false &&'],
  "attach's replay": ['attach/attached-volume.js', /this\.#unflushed\.outcome\(\)/, '[]'],
  'the limit on lateness': ['controller/switchover-timer.js', /MOST_LATE_MS = 60_000/, 'MOST_LATE_MS = 1e9'],
};

/** These are looked for with `--sites`. */
export const SITE_PLANTS = {
  'the removal in doubt': ['distconf/membership.js', /export function followMembership\(.*\) \{/, '$& return;'],
  'the turning away of removed nodes': ['node/config-keeper.js', /turnsAway\(.*\) \{/, '$& return false;'],
  "a removed node's standing down": ['node/removal.js', /const belongs = /, '$&true || '],
  "the config's endpoints": ['distconf/membership.js', /return !etcd \|\| /, 'return inFile || '],
};

/** These are looked for with `--pairs`. */
export const PAIR_PLANTS = {
  'the mark of a refilled etcd': ['node/etcd-loss.js', /if \(vouched \|\|/, 'if (true ||'],
  'the need for both disks': ['groups/group-reader.js', /this\.scheme\.needsAll \?/, 'false ?'],
  'the need for a complete partner': [
    'controller/next-layout.js',
    / \|\| !\(other \|\| fill\?\.stage === 'filling'\)/,
    '',
  ],
};

/** The explorer finds these, in the casts whose titles match. */
export const EXPLORER_PLANTS = {
  'the in-doubt rule': ['', 'piles/operations.js', /\[piles, \.\.\.doubts\]/, '[piles]'],
  'the addition in doubt': [
    'apply',
    'distconf/membership.js',
    /export function followMembership\(.*\) \{/,
    '$& return;',
  ],
  "an edit's keeping to its plan": ['apply', 'operator/changes/edits.js', /extra === undefined/, 'true'],
};

/** Safeguards against what the simulator cannot do, or does only behind another safeguard. Each names its unit test. */
export const UNIT_PLANTS = {
  'the need for both replicas': [
    'groups/mirror-2',
    'volumes/geometry.ts',
    /replicas: \[replica\],\s*need: 1/,
    'replicas: [replica], need: 0',
  ],
  'the second copy of blocks and flags': ['groups/mirror-2', 'proxyproxy/disk-copies.ts', /\.needsAll \?/, '.none ?'],
  'the dropping of shares of another redundancy': [
    'distconf/membership',
    'disk/disk.ts',
    /sinceOf\(name\) </,
    'false && 0 <',
  ],
  'the note of serving without a partner': [
    'distconf/membership',
    'node/forks.ts',
    /needsAll && !hadNoPartner/,
    'needsAll',
  ],
  'the wait for an older session': [
    'volumes/holds',
    'volumes/tablet/sessions.ts',
    /await Promise\.allSettled\(this\.#changing\);/,
    '',
  ],
  "a claim's last session": [
    'volumes/holds',
    'volumes/tablet/holds.ts',
    /attach && attach\.after !== session/,
    'false',
  ],
  'the count of frames': ['node/runs', 'node/run-check.ts', / \|\| this\.#wasResumed\(exchange\)/, ''],
  "a refill's era": ['node/runs', 'disk/blob-store.ts', / && valueOf\(entry\) >= ERA_UNIT \* this\.#rules\.era/, ''],
  'the gap rule': ['node/runs', 'disk/disk.ts', /if \(!suspect\)/, 'if (true)'],
  "a retired share's proof": ['groups/groups', 'node/retirement.ts', /await this\.#holdsLastCopy\(share\)/, 'false'],
  "the stop of a fork's rebuilds": ['distconf/layout', 'controller/next-layout.ts', /!diverged && /, ''],
  "the newest entry's Keep": [
    'buckets/damage',
    'tablets/log/collector.ts',
    /newest && newest !== this\.#markedEntry/,
    'false',
  ],
  'the count of corrupt blobs beside an entry': [
    'buckets/damage',
    'tablets/log/stored-log.ts',
    /found\.size \+ corrupt\.length/,
    'found.size',
  ],
  'the generation above the log': [
    'buckets/damage',
    'tablets/log/recovery.ts',
    /Math\.max\(blockedGeneration \+ 1, \.\.\.used\)/,
    'blockedGeneration + 1',
  ],
  "a salvage's Keeps": ['buckets/damage', 'tablets/log/tablet-log.ts', /await tablet\.#collector\.keep\(ids\);/, ';'],
  'the refusal of what grows': ['buckets/damage', 'buckets/tablet/writer.ts', /!log\.hasSpareRoom/, 'false'],
  'the skip of used tablet ids': ['tablets/damaged-catalog', 'tablets/catalog.ts', /await skipOnce\(\);/, ';'],
  "the catalog's stop at a loss": [
    'tablets/damaged-catalog',
    'tablets/catalog-salvage.ts',
    /replaysPastLoss: false/,
    'replaysPastLoss: true',
  ],
  "a copy's search for a lost blob": ['buckets/damage', 'copy/passes.ts', /await this\.rescue\(missing\)/, 'new Map()'],
  'the spoiling of lost blocks': [
    'volumes/damage',
    'volumes/consistency/region-copier.ts',
    /await this\.#spoil\(.*\);/,
    ';',
  ],
  "a volume salvage's distrust": [
    'volumes/damage',
    'volumes/tablet/salvage.ts',
    /const distrust = [^;]*;/,
    'const distrust = false;',
  ],
  'the skip of a deletion in a salvage': [
    'buckets/damage',
    'buckets/tablet/salvage.ts',
    /command\[0\] === 'close' \?/,
    'false ?',
  ],
  'the search for hidden versions': [
    'buckets/salvaged-versions',
    'buckets/tablet/mender.ts',
    /if \(this\.seen\.named\)/,
    'if (false)',
  ],
  "a lifecycle's skip of a lost page": [
    'buckets/lost-pages',
    'buckets/tablet/lifecycle.ts',
    / \|\| name <= lostUpTo/,
    '',
  ],
  'the wait for a new row in a salvage': [
    'volumes/damage',
    'volumes/tablet/salvage.ts',
    /const waits = [^;]*;/,
    'const waits = false;',
  ],
  'the doubt about a pile that passed a loss': [
    'volumes/damage',
    'volumes/tablet/salvage.ts',
    /whole\.length > 0/,
    'false',
  ],
  'the last room': ['buckets/damage', 'disk/engine/space-guard.ts', /mayUseLastRoom \? /, 'false ? '],
  'the runs that served alone': ['node/runs', 'disk/runs/run-ledger.ts', / \|\| seen\.alone\?\.includes\(id\)/, ''],
  "the journal's owner": ['disk/damaged-engine', 'disk/engine/engine.ts', /await requireOwnJournal\(.*\);/, ';'],
  "the index's owner": ['disk/damaged-engine', 'disk/engine/survey.ts', /if \(!isOwn\)/, 'if (false)'],
  'the loss at a hole': ['disk/damaged-engine', 'disk/engine/replay.ts', /outcome\.loss \?\?= /, ''],
  'the cut between records': ['disk/damaged-engine', 'disk/engine/replay.ts', /rank > 0 &&/, 'false &&'],
  'the lost old segment': ['disk/damaged-engine', 'disk/engine/engine.ts', /live\.segments\.filter\(isShort\)/, '[]'],
  'the Keep on unknown flags': [
    'disk/damaged-engine',
    'disk/engine/entry.ts',
    /\(value & ~KEEP_FLAGS\) \| KEEP/,
    'value',
  ],
  'taking payloads back': ['disk/damaged-engine', 'disk/engine/index-mender.ts', /this\.#consider\(mutation\);/, ';'],
  'the note of a mended index': [
    'disk/damaged-engine',
    'disk/engine/index-mender.ts',
    /findings\.push\(findingEntry\(runtime, 'incomplete'.*/,
    ';',
  ],
  'the check for an older index': [
    'disk/damaged-engine',
    'disk/engine/maintenance.ts',
    /entries\.set\(CHECKPOINTED_KEY, position\);/,
    ';',
  ],
  'the check of a sealed index': [
    'disk/damaged-engine',
    'disk/engine/engine.ts',
    /if \(survey\.recheck\)/,
    'if (false)',
  ],
  'mending a running index': ['disk/damaged-engine', 'disk/engine/watched-index.ts', /this\.onDamage\(\);/, ';'],
  "the check of a row's length": [
    'disk/damaged-rows',
    'disk/rows/row-store.ts',
    /(sizeBytes|lengthBytes) < row\.lengthBytes/g,
    'false',
  ],
  'the check for an older row': ['disk/damaged-rows', 'disk/rows/row-store.ts', /stamp < recorded/, 'false'],
  "the active rows' stamps": [
    'disk/damaged-rows',
    'disk/rows/row-store.ts',
    /records\.get\(name\)\?\.active \?\? true/,
    'false',
  ],
  'the check of rows': ['disk/damaged-rows', 'volumes/tablet/tablet.ts', /startRowCheck\(mirror\);/, ';'],
  'the doubt about unflushed chunks': [
    'volumes/volume',
    'volumes/tablet/write-epochs.ts',
    /if \(written > epoch\.flushed\)/,
    'if (false)',
  ],
  "a snapshot's flush": [
    'volumes/snapshots',
    'volumes/layers/snapshotter.ts',
    /await sessions\.changesEnded\(\);\s+const frozenRegions/,
    'return true; const frozenRegions',
  ],
  'the holders of every layer': ['volumes/snapshots', 'volumes/layers/chains.ts', /others\.every\(/, '[].every('],
  'the sync before a trim of a layer': [
    'volumes/snapshots',
    'disk/rows/replicas.ts',
    /\(await file\.setCovers\(holes, trims\)\)/,
    '(await file.setCovers(holes, trims)) && false',
  ],
  'the hole for a torn first write': [
    'volumes/snapshots',
    'volumes/consistency/patcher.ts',
    /fetched\.delete\(block\)/,
    'null',
  ],
  'the covers of flushed blocks': [
    'volumes/snapshots',
    'disk/rows/cover-map.ts',
    /fill\(this\.#open, extent, COVERED\)/,
    '',
  ],
  'the trim in a merging top': [
    'volumes/snapshots',
    'volumes/tablet/writer.ts',
    /machine\.tree\.merging\.includes/,
    '[].includes',
  ],
  "the disks' copy of the layers": [
    'volumes/snapshots',
    'disk/rows/replicas.ts',
    /this\.notes\.keep\(prefix, note\)/,
    '',
  ],
  'the vote for data over a hole': [
    'disk/damaged-rows',
    'volumes/consistency/compare.ts',
    /const withData = [^;]*;/,
    'const withData = [];',
  ],
};

/** These are looked for with `--snapshots`. */
export const SNAPSHOT_PLANTS = {
  'the pause of a joint snapshot': ['volumes/client/snapshot-taker.js', /entries\.length > 1/, 'false'],
  "the catalog's decision": [
    'volumes/client/snapshot-taker.js',
    /const commit = agreement\?\.committed \?\? false;/,
    'const commit = pendingIn.length > 0 && Boolean(agreement?.committed);',
  ],
  'the mark of a trim': ['volumes/tablet/writer.js', /isBare \? 'hole' : 'trim'/, "'hole'"],
  "a merge's trims": ['volumes/layers/merger.js', /\.\.\.extentsOf\(zeros\)/, '...[]'],
  "a merge's sync": [
    'volumes/layers/merger.js',
    /writer\.change\(changes, ESSENTIAL/,
    'writer.change(changes, { essential: true, sync: false }',
  ],
  'the hidden parent of a merge': [
    'volumes/layers/tree.js',
    /layers\.filter\(\(\{ snapshot \}\) => !snapshot\)/,
    'layers',
  ],
  'the other branch in changed blocks': ['volumes/tablet/block-maps.js', /\[\.\.\.own, \.\.\.other\]/, '[...own]'],
  "the end of a clone's copy": [
    'controller/snapshot-streams.js',
    /written\(Number\(after\)\)/,
    'written(Number(after) + 4096)',
  ],
  'the removal of dead layers': ['disk/rows/replicas.js', /layer < note\.next/, 'false'],
};

/** These are looked for with `--versions`. */
export const VERSION_PLANTS = {
  'the sight of changes in flight': ['buckets/tablet/writer.js', /this\.#unlogged\.set\(name, value\);/, ''],
  "a key's turns": ['buckets/tablet/writer.js', /this\.#turns\.set\(key, turn\);/, ''],
  'the check of a lock': ['buckets/tablet/versions.js', /isLocked\(version, draft\.nowMs, bypass\)/, 'false'],
  'the answer to a change that is sent again': [
    'tablets/log/log-writer.js',
    /decide && context && this/,
    'false && this',
  ],
  "a merge's deletions": ['buckets/index/merger.js', /keepsDeletions \|\| /, ''],
  'the order of runs': ['buckets/index/runs.js', /right\.age - left\.age \|\| /, ''],
  "a table's Keeps": ['buckets/tablet/machine.js', /kept\.forEach\(keep\);/, ''],
  'the freeing of merged tables': ['buckets/tablet/machine.js', /dropped\.forEach\(drop\);/, ''],
  'the recent changes in a checkpoint': ['buckets/index/state.js', /\['frozen', 'recent'\]/, "['frozen']"],
  "the log's word on its groups": ['tablets/log/stored-log.js', /throw new OutdatedRecord\(groups\);/, ';'],
  'the entries of level 1 in the first run': [
    'buckets/tablet/machine.js',
    /(?<=case 'step':\s+)this\.firstLevel = null;/,
    'if (this.firstLevel) this.index.recent.removeBelow("p"); $&',
  ],
};

export const SIM_PLANTS = {
  ...PLANTS,
  ...MISHAP_PLANTS,
  ...HOLDER_PLANTS,
  ...SITE_PLANTS,
  ...PAIR_PLANTS,
  ...SNAPSHOT_PLANTS,
  ...VERSION_PLANTS,
  ...Object.fromEntries(Object.entries(EXPLORER_PLANTS).map(([name, [, ...plant]]) => [name, plant])),
};

export function planted(source, file, edits) {
  for (let at = 0; at < edits.length; at += 2) {
    if (!edits[at].test(source)) throw new Error(`${file} no longer has ${edits[at]}.`);
    source = source.replace(edits[at], edits[at + 1]);
  }
  return source;
}

export async function load(url, context, next) {
  const loaded = await next(url, context);
  const [file, ...edits] = SIM_PLANTS[process.env.PLANT];
  return url.endsWith(`/dist/${file}`) ? { ...loaded, source: planted(String(loaded.source), file, edits) } : loaded;
}

if (isMainThread && process.env.PLANT) register(import.meta.url);
