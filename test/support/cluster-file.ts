import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { blocksUnder } from './hosts.js';
import { runHere, scratch } from './real-cluster.js';

/** A folder with the cluster file of the deployment guide and its secrets, for commands that contact nothing. */
export async function guideFolder() {
  const dir = scratch();
  const file = join(dir, 'cluster.yaml');
  writeFileSync(file, /<<END\n([^]*)^END$/m.exec(blocksUnder('deployment.md', 'Describe the cluster')[0])[1]);
  writeFileSync(join(dir, 'etcd-password'), 'password');
  async function cli(line: string, code = 0) {
    const result = await runHere([...line.split(' '), '--json', '--config', file]);
    expect(result.code, result.stdout).toBe(code);
    return JSON.parse(result.stdout);
  }
  await cli('keys create');
  await cli('certs init');
  const read = (path: string) => readFileSync(join(dir, path), 'utf8');
  /** Returns what undoes the edit. */
  const edit = (from: string | RegExp, to: string) => {
    const before = read('cluster.yaml');
    writeFileSync(
      file,
      before.replace(from, () => to),
    );
    expect(read('cluster.yaml')).not.toBe(before);
    return () => writeFileSync(file, before);
  };
  return { dir, cli, read, edit };
}
