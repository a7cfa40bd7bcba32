export type { ClusterSpec } from '../config/schema.js';
export type { JobReport } from '../controller/job-report.js';
export type { HistoryEntry } from '../distconf/history.js';
export type { StoreState } from '../distconf/stores.js';
export type { Operation } from '../piles/situation.js';
export type { Pile, PileState, Submode } from '../piles/states.js';
export { type ErrorCode, PilebridgeError } from '../runtime/errors.js';
export type { Salvage, SalvageOptions } from './nodes/admin-client.js';
export { type BucketInfo, type BucketRemoval, Buckets, type Quota } from './data/buckets.js';
export { LossError } from './health/damage.js';
export type { ChangeOptions, ChangeResult } from './changes/change.js';
export { Cluster } from './cluster.js';
export type { Check } from './health/check.js';
// The first release calls an overview a snapshot.
export type { Overview, Overview as Snapshot, Sample } from './health/monitor.js';
export { type ObjectEntry, Objects } from './data/objects.js';
export type { LinkStatus, NodeStatus, PileStatus, Status, VolumeStatus } from './health/status.js';
export { getFiles, putFiles, type Transferred } from './data/transfer.js';
export type { CopyControl, ScheduledSwitchover } from '../distconf/config.js';
export type { JobEvent } from '../distconf/quorum.js';
export type { RepairStatus, Verified } from './changes/jobs.js';
export { type VolumeEntry, Volumes } from './data/volumes.js';
export { type CloneOptions, type SnapshotEntry, Snapshots } from './data/snapshots.js';
export type { ScheduleChange, ScheduleInfo } from '../volumes/client/snapshots.js';
export type { ScheduleRule } from '../volumes/layers/tree.js';
export { createKey, type KeyEntry, listKeys } from './security/keys.js';
export { type EtcdInitOptions, type EtcdInitResult, initEtcd } from './security/etcd-users.js';
export {
  type CertOptions,
  type ClientCertOptions,
  initCerts,
  makeClientCert,
  type WrittenCerts,
} from './security/certs.js';
export { type Revocation, revokeCert, type RevokeOptions } from './security/revoke.js';
export { type Rendered, renderHosts } from './deploy/render.js';
export type { HoldChange } from '../volumes/client/volumes.js';
export { Attachment, type AttachOptions } from '../attach/attachment.js';
export type { HookCall, HookOptions } from './hook/hook.js';
export type { Role } from './hook/role.js';
