export type { Operation } from '../piles/situation.js';
export type { Pile, PileState, Submode } from '../piles/states.js';
export { type ErrorCode, PilebridgeError } from '../runtime/errors.js';
export { type ChangeOptions, type ChangeResult, Cluster } from './cluster.js';
export type { NodeStatus, PileStatus, Status } from './status.js';
