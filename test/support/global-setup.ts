import { findEtcd } from '../../dist/dev/etcd-binary.js';

export default async function setup() {
  process.env.PILEBRIDGE_ETCD = await findEtcd(console.error);
}
