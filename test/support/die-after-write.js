// Preloaded into a real process: kills it right after its n-th write of a config record, once the file ARMED exists.
import { existsSync } from 'node:fs';
import { EtcdStore } from '../../dist/distconf/etcd-store.js';

const { transact } = EtcdStore.prototype;
let writes = 0;

EtcdStore.prototype.transact = async function (transaction, timeoutMs) {
  const applied = await transact.call(this, transaction, timeoutMs);
  const counts = applied && transaction.puts.some(([key]) => key === 'record') && existsSync(process.env.ARMED);
  if (counts && ++writes === Number(process.env.DIE_AFTER)) process.kill(process.pid, 'SIGKILL');
  return applied;
};
