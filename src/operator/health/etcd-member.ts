import type { ClusterSpec } from '../../config/schema.js';
import { openStore } from '../../distconf/open.js';
import { STEP_TIMEOUT_MS } from '../../distconf/quorums.js';
import { isSilence } from '../../distconf/survey.js';
import { systemClock } from '../../runtime/clock.js';
import { messageOf } from '../../runtime/errors.js';
import { fault, type Finding, ok } from './check.js';

export async function checkEtcdMember(spec: ClusterSpec, endpoint: string): Promise<Finding> {
  const store = openStore(spec, [endpoint], systemClock);
  try {
    const { version, hasLeader, alarms } = await store.describe(STEP_TIMEOUT_MS);
    if (!hasLeader) return fault('It has no leader.', 'Start enough of its members for a majority.');
    if (alarms.length > 0) return fault(alarms.join(', '), 'See "etcdctl alarm list".');
    if (version === null) return ok('It serves reads, and tells its version only to root.');
    const old = version.localeCompare('3.4', 'en', { numeric: true }) < 0;
    return old ? fault(`It is version ${version}.`, 'Upgrade it to 3.4 or later.') : ok(`Version ${version}.`);
  } catch (error) {
    const message = messageOf(error);
    const hint = isSilence(message)
      ? 'Start it and a majority of its members, or correct its endpoint in the cluster file.'
      : "Mend that cause. The member's log has more.";
    return fault(`${message}.`, hint);
  } finally {
    store.close();
  }
}
