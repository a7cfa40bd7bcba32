import { expect } from 'vitest';
import { exec } from './programs.js';
import type { RealCluster } from './real-cluster.js';

export const uriOf = (cluster: RealCluster, node: string, volume = 'disk') => `${cluster.node(node).nbd}/${volume}`;

export async function succeeds(program: string, ...args: string[]) {
  const { code, output } = await exec(program, args);
  expect(code, `${program} ${args.join(' ')}\n${output}`).toBe(0);
  return output;
}

/** Runs fio with verification, again and again, for as long as `work` takes. */
export async function underFio(uri: string, work: () => Promise<unknown>) {
  let working = true;
  const job =
    '--name=job --ioengine=nbd --rw=randwrite --bsrange=512-64k --size=160m --io_size=12m --iodepth=8 --fsync=32 --verify=crc32c --verify_fatal=1 --verify_state_save=0';
  const loop = async () => {
    for (let seed = 1; working; seed++) await succeeds('fio', ...job.split(' '), `--uri=${uri}`, `--randseed=${seed}`);
  };
  await Promise.all([loop(), work().finally(() => (working = false))]);
}
