import { findEtcd } from '../../dist/dev/etcd-binary.js';

export default async function setup() {
  process.env.PILEBRIDGE_ETCD = await findEtcd(console.error);
  // No test leaves loopback, and every node would spend a tenth of a second on reading these.
  delete process.env.NODE_EXTRA_CA_CERTS;
}
