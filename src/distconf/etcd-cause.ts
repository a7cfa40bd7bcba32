import { messageOf } from '../runtime/errors.js';

/** Why an attempt on a member of etcd failed. */
export interface Cause {
  text: string;
  /**
   * `silent`: nothing came back. `passing`: etcd said why, and may do better soon. `closed`: no connection can be made.
   * `refused`: etcd has answered, and would say the same again.
   */
  kind: 'silent' | 'passing' | 'closed' | 'refused';
}

export const NO_ANSWER: Cause = { text: 'no answer in time', kind: 'silent' };

/** etcd's own words, and what they mean here. */
const REFUSALS = Object.entries({
  'database space exceeded': 'so it takes no write until it is compacted and defragmented, and its alarm is disarmed',
  'corrupt cluster': 'so it serves nothing until the member with the alarm is replaced',
  'request is too large': 'for its --max-request-bytes',
  'authentication is not enabled': 'but the cluster file names an etcdUser; run "pilebridge etcd init"',
  'authentication failed': 'as it does not know the etcdUser with this password',
  'permission denied': "as this user may not read and write the cluster's keys",
  'user name is empty': 'as it wants a login, and the cluster file names no etcdUser',
});

export function causeOf(error: unknown): Cause {
  const message = messageOf(error);
  const refusal = REFUSALS.find(([words]) => message.includes(words));
  if (refusal) return { text: refusal.join(', '), kind: 'refused' };
  const said = /etcdserver: (?:mvcc: )?(.*)/.exec(message)?.[1];
  if (said) return { text: said, kind: 'passing' };
  if (message.includes('ECONNREFUSED')) return { text: 'connection refused', kind: 'closed' };
  if (/certificate|SSL routines/.test(message)) {
    // gRPC and OpenSSL each wrap the reason in words of their own.
    const reason =
      /SSL routines:[^:]*:([^:]+)/.exec(message) ??
      /Last error: (?:Error: )?(.*?)(?:\. Resolution note.*)?$/s.exec(message);
    return { text: `TLS failed: ${(reason?.[1] ?? message).trim()}`, kind: 'closed' };
  }
  if (message.includes('Name resolution failed')) return { text: 'its name does not resolve', kind: 'passing' };
  const status = /^\d+ ([A-Z_]+): (.*)/.exec(message);
  const isSilence = !status || ['DEADLINE_EXCEEDED', 'UNAVAILABLE', 'CANCELLED'].includes(status[1] ?? '');
  return isSilence ? NO_ANSWER : { text: status[2] ?? message, kind: 'passing' };
}

const TELLING: Cause['kind'][] = ['silent', 'closed', 'passing', 'refused'];

/** What one member says of the cluster tells more than that another is down. */
export const moreTelling = (earlier: Cause, later: Cause): Cause =>
  TELLING.indexOf(later.kind) >= TELLING.indexOf(earlier.kind) ? later : earlier;
