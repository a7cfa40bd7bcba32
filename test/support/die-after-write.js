// Preloaded into a real process: kills it right after its n-th write of a config record, once the file ARMED exists.
import { existsSync } from 'node:fs';
import { EtcdStore } from '../../dist/distconf/etcd-store.js';

const { transact } = EtcdStore.prototype;
let writes = 0;

/** With ONLY_REASON, only the commits that give such a reason count. */
const isWanted = ({ puts }) =>
  !process.env.ONLY_REASON ||
  puts.some(([key, value]) => key.startsWith('history/') && value.includes(process.env.ONLY_REASON));

EtcdStore.prototype.transact = async function (transaction, timeoutMs) {
  const applied = await transact.call(this, transaction, timeoutMs);
  const record = transaction.puts.find(([key]) => key === 'record');
  const counts = applied && record && existsSync(process.env.ARMED) && isWanted(transaction);
  if (counts && ++writes === Number(process.env.DIE_AFTER)) process.kill(process.pid, 'SIGKILL');
  return applied;
};
