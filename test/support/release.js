import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';

const ROOT = join(import.meta.dirname, '..', '..');
/** The commit of the last release, which must serve beside this code. */
const RELEASE = '0e937ec';

/** Builds the last release from git history, once, against today's dependencies. Returns its command. */
export function buildRelease() {
  const folder = join(ROOT, '.releases', RELEASE);
  if (!existsSync(join(folder, 'oclif.manifest.json'))) {
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(folder, { recursive: true });
    const sources = ['bin', 'scripts', 'src', 'package.json', 'tsconfig.json'];
    const archive = execFileSync('git', ['archive', RELEASE, ...sources], { cwd: ROOT, maxBuffer: 1 << 26 });
    execFileSync('tar', ['x', '-C', folder], { input: archive });
    symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
    execFileSync(process.execPath, [join(folder, 'scripts', 'build.js')]);
  }
  return join(folder, 'bin', 'run.js');
}
