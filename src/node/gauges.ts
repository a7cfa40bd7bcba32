import { Gauge, Registry } from 'prom-client';
import type { Summary } from '../buckets/api.js';
import { isUnderWay, type JobReport } from '../controller/job-report.js';
import { sidesOf, submodeOf } from '../distconf/config.js';
import { levelOf } from '../distconf/level.js';
import { STORE_STATES, storeStateOf } from '../distconf/stores.js';
import { PILE_STATES, SUBMODES } from '../piles/states.js';
import { sum } from '../runtime/tasks.js';
import type { NodeReport } from './report.js';

type Sample = [labels: Record<string, string>, value: number | boolean];

const BUCKET_GAUGES: [name: string, help: string, value: (bucket: Summary) => number | null | undefined][] = [
  ['objects', 'The current objects of each bucket whose tablet runs here.', ({ objects }) => objects],
  ['versions', 'All versions and delete markers of the bucket.', ({ versions }) => versions],
  ['bytes', 'The size of all versions of the bucket.', ({ bytes }) => bytes],
  ['upload_bytes', "The size of the parts of the bucket's unfinished uploads.", ({ uploadBytes }) => uploadBytes],
  ['quota_bytes', "The bucket's quota, if it limits the size.", ({ quota }) => quota?.bytes],
  ['quota_objects', "The bucket's quota, if it limits the count.", ({ quota }) => quota?.objects],
];

/** A node's report as metrics. They are made anew for each scrape, so none outlives what it is about. */
export function gaugesOf(report: NodeReport): Registry {
  const registry = new Registry();
  const gauge = (name: string, help: string, values: Sample[] | number | boolean): void => {
    const samples: Sample[] = Array.isArray(values) ? values : [[{}, values]];
    const labelNames = Object.keys(samples[0]?.[0] ?? {});
    const metric = new Gauge({ name: `pilebridge_${name}`, help, labelNames, registers: [registry] });
    if (samples.length === 0) metric.remove({});
    for (const [labels, value] of samples) metric.set(labels, Number(value));
  };
  const config = report.heard ?? report.config;
  const piles = config?.piles ?? [];
  const eachPile = (value: (pile: string) => number): Sample[] =>
    piles.map(({ name }) => [{ pile: name }, value(name)]);
  const { cluster, node, version, usage, tablets } = report;
  const jobs = report.jobs.filter(isUnderWay);
  const syncs = jobs.filter(({ kind }) => kind === 'rejoin');
  const eachKind = (value: (job: JobReport) => number): Sample[] =>
    [...new Set(jobs.map(({ kind }) => kind))].map((kind) => [
      { kind },
      sum(jobs.filter((job) => job.kind === kind).map(value)),
    ]);

  gauge('node_info', 'Always 1.', [[{ cluster, node, own_pile: report.pile, version }, 1]]);
  gauge('generation', 'The generation of the config that the node has adopted.', report.config?.generation ?? 0);
  gauge(
    'pile_state',
    'Is 1 for the state that each pile is in.',
    piles.flatMap((pile) => PILE_STATES.map((state): Sample => [{ pile: pile.name, state }, pile.state === state])),
  );
  gauge(
    'pile_sync_stage',
    'The stage of a rejoin, from 1 to 3, or 0.',
    eachPile((pile) => SUBMODES.findIndex((submode) => config && submode === submodeOf(config, pile)) + 1),
  );
  gauge(
    'pile_wait_seconds',
    'How long the oldest open request has waited for each pile.',
    eachPile((pile) => (report.waits.find((wait) => wait.pile === pile)?.waitedMs ?? 0) / 1000),
  );
  gauge(
    'peer_up',
    'Whether this node reaches each other node.',
    (config?.nodes ?? []).map(({ name, pile }) => [{ peer: name, pile }, !report.unreachable.includes(name)]),
  );
  gauge('split_brain', "Whether another node's config has diverged from this one's.", report.splitBrain);
  gauge('etcd_up', "Whether the node reaches its pile's etcd.", report.hasQuorum);
  gauge(
    'etcd_takes_writes',
    "On a controller: whether each pile's etcd that a failover may need, and the witness, takes writes.",
    (report.quorumFaults ?? []).map(([quorum, cause]) => [{ quorum }, cause === null]),
  );
  gauge(
    'witness_up',
    'On a controller: whether the witness answers and holds the config.',
    report.witnessUp === null ? [] : report.witnessUp,
  );
  gauge(
    'witness_rolled_back',
    'On a controller: whether the witness has gone back in time.',
    report.witnessUp === null ? [] : Boolean(report.witnessRolledBack),
  );
  const own = config?.nodes.find(({ name }) => name === node);
  gauge(
    'store_state',
    "Is 1 for the state of the node's store.",
    own ? STORE_STATES.map((state): Sample => [{ state }, storeStateOf(own, report) === state]) : [],
  );
  gauge('store_troubles', 'How many things keep the store from its upkeep.', report.troubles?.length ?? 0);
  gauge(
    'peer_cloned',
    "Whether this node refuses a second process under each node's name.",
    (config?.nodes ?? []).map(({ name }) => [{ peer: name }, report.clones?.includes(name) ?? false]),
  );
  gauge('format_level', "The cluster's format level.", config ? levelOf(config) : []);
  gauge(
    'auto_failover_paused',
    'Whether automatic failover is on but paused.',
    Boolean(config?.auto.failover && config.auto.paused),
  );
  gauge('controller', "Whether the node is its pile's controller.", report.controller);
  gauge(
    'sync_backlog_bytes',
    'On the leading controller: what a rejoin has left to copy.',
    syncs.map((sync) => [{ pile: sync.pile }, sync.totalBytes - sync.copiedBytes]),
  );
  gauge(
    'sync_stalled',
    'On the leading controller: whether a rejoin is not getting on.',
    syncs.map((sync) => [{ pile: sync.pile }, sync.stall !== null]),
  );
  gauge(
    'job_backlog_bytes',
    'On a controller: what its jobs of each kind have left to do.',
    eachKind((job) => job.totalBytes - job.copiedBytes),
  );
  gauge(
    'job_bytes_per_second',
    'On a controller: the rate of its jobs of each kind.',
    eachKind((job) => job.bytesPerSecond),
  );
  gauge(
    'jobs_stalled',
    'On a controller: how many of its jobs of each kind are not getting on.',
    eachKind((job) => Number(job.state === 'stalled')),
  );
  gauge(
    'job_unmended_faults',
    'On a controller: wrong copies and lost blobs that its recent jobs found and left.',
    sum(report.jobs.map(({ faults, mended }) => faults - mended)),
  );
  gauge(
    'peer_lagging',
    "Whether this node's disk has marked each other node as lagging.",
    (config?.nodes ?? [])
      .filter(({ pile }) => pile === report.pile)
      .map(({ name }) => [{ peer: name }, report.lagging.includes(name)]),
  );
  gauge(
    'pile_incomplete_disks',
    "How many of each pile's disks are being rebuilt.",
    eachPile(
      (pile) => (config ? sidesOf(config, pile) : []).flatMap(({ disks }) => disks).filter(({ fill }) => fill).length,
    ),
  );
  const eachBucket = (value: (bucket: Summary) => number | null | undefined): Sample[] =>
    tablets.flatMap(({ bucket }) =>
      bucket ? [value(bucket) ?? []].flat().map((one): Sample => [{ bucket: bucket.name }, one]) : [],
    );
  for (const [name, help, value] of BUCKET_GAUGES) gauge(`bucket_${name}`, help, eachBucket(value));
  const volumes = tablets.flatMap(({ volume }) => volume ?? []);
  const eachVolume = (value: (volume: (typeof volumes)[number]) => number | boolean): Sample[] =>
    volumes.map((volume) => [{ volume: volume.name }, value(volume)]);
  const replicas = volumes.flatMap(({ name, replicas: all }) =>
    all.map((replica) => ({ ...replica, labels: { volume: name, peer: replica.node, pile: replica.pile } })),
  );
  gauge(
    'volume_size_bytes',
    'The size of each volume whose tablet runs here.',
    eachVolume(({ sizeBytes }) => sizeBytes),
  );
  gauge(
    'volume_used_bytes',
    'What one copy of the volume takes, with all its snapshots.',
    volumes.flatMap(({ name, usedBytes = null }): Sample[] =>
      usedBytes === null ? [] : [[{ volume: name }, usedBytes]],
    ),
  );
  gauge(
    'volume_snapshots',
    'How many snapshots the volume has.',
    eachVolume(({ snapshots = [] }) => snapshots.length),
  );
  gauge(
    'volume_schedule_overdue',
    "Whether the volume's schedule has missed its snapshots.",
    eachVolume(({ overdue = false }) => Number(overdue)),
  );
  gauge(
    'snapshot_used_bytes',
    'What one copy takes of the blocks written between the snapshot before and this one.',
    volumes.flatMap(({ name: volume, snapshots = [] }) =>
      snapshots.flatMap(({ name, usedBytes }): Sample[] =>
        usedBytes === null ? [] : [[{ volume, snapshot: name }, usedBytes]],
      ),
    ),
  );
  gauge(
    'volume_open_regions',
    'The regions that are being written.',
    eachVolume(({ openRegions }) => openRegions),
  );
  gauge(
    'volume_held',
    'Is 1 for the client that holds the volume.',
    volumes.flatMap(({ name, holder }): Sample[] => (holder ? [[{ volume: name, holder }, 1]] : [])),
  );
  gauge(
    'volume_alert',
    'Whether all replicas have failed somewhere.',
    eachVolume(({ alert }) => alert !== null),
  );
  gauge(
    'volume_replica_state',
    "Is 1 for the state of each node's replicas.",
    replicas.map(({ labels, state }) => [{ ...labels, state }, 1]),
  );
  gauge(
    'volume_replica_dirty_bytes',
    'The regions that each node does not hold.',
    replicas.map(({ labels, dirtyBytes }) => [labels, dirtyBytes]),
  );
  gauge('tablets', 'The tablets on this node.', [
    [{ state: 'running' }, tablets.filter(({ generation }) => generation !== null).length],
    [{ state: 'damaged' }, tablets.filter(({ damage }) => damage !== null).length],
  ]);
  gauge('disk_used_bytes', 'The size of the journal and the volumes.', usage.usedBytes);
  gauge('disk_free_bytes', 'What they may still grow by.', usage.freeBytes);
  gauge('disk_full', 'Whether the disk refuses writes.', usage.full);
  gauge(
    'certificate_expiry_time_seconds',
    "When the node's certificate or its CA expires.",
    report.certificateExpiresMs === null ? [] : report.certificateExpiresMs / 1000,
  );
  const ending = (report.certificates ?? []).toSorted((left, right) => right.expiresMs - left.expiresMs);
  gauge(
    'seen_certificate_expiry_time_seconds',
    'When each certificate expires that the node holds or is shown. Of several with one name, the first.',
    ending.filter(({ kind }) => kind !== 'node').map(({ kind, name, expiresMs }) => [{ kind, name }, expiresMs / 1000]),
  );
  gauge(
    'credential_flaws',
    "How many of the node's files are wrong, so that it goes on with what it had.",
    ['certificates', 'keys'].map((files) => [
      { files },
      (report.credentialFlaws ?? []).filter(({ topic }) => topic === files).length,
    ]),
  );
  gauge('revoked_certificates', 'How many certificates the node refuses.', report.revoked?.count ?? []);
  gauge(
    'credential_fingerprint',
    'The same number on nodes with the same access keys, or the same revoked certificates.',
    Object.entries({ keys: report.keys, revoked: report.revoked }).map(([file, print]) => [
      { file },
      print ? parseInt(print.digest, 16) : 0,
    ]),
  );
  gauge('memory_bytes', 'The resident memory of the process.', process.memoryUsage.rss());
  return registry;
}
