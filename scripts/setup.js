// Installs and builds whatever is missing or out of date. It runs before any dependency exists, so it imports none.
import { spawnSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { requireSupportedPlatform } from '../bin/platform.js';

requireSupportedPlatform();
const root = join(import.meta.dirname, '..');
const changedAt = (path) => statSync(join(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;

function run(what, command, args) {
  console.error(`${what}...`);
  const { status } = spawnSync(command, args, { cwd: root, stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

if (changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json')) {
  run('Installing dependencies', 'npm', ['ci', '--ignore-scripts', '--include=dev', '--no-audit', '--no-fund']);
}

const sources = readdirSync(join(root, 'src'), { recursive: true }).map((name) => join('src', name));
const builtAt = Math.min(changedAt('oclif.manifest.json'), changedAt('dist'));
const stale = [...sources, 'package.json', 'tsconfig.json'].some((path) => changedAt(path) > builtAt);
if (stale || process.argv.includes('--rebuild')) run('Building', process.execPath, ['scripts/build.js']);
