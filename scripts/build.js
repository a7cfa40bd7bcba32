// Compiles src/ and its WebAssembly kernel into dist/, and writes the manifest that lets oclif load one command instead of all.
import { execFileSync } from 'node:child_process';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { Plugin } from '@oclif/core';
import wabt from 'wabt';

const root = join(import.meta.dirname, '..');
const manifest = join(root, 'oclif.manifest.json');

rmSync(manifest, { force: true });
rmSync(join(root, 'dist'), { recursive: true, force: true });
const compiler = createRequire(import.meta.url).resolve('typescript/bin/tsc');
try {
  execFileSync(process.execPath, [compiler, '-p', root], { stdio: ['ignore', 2, 2] });
} catch {
  process.exit(1);
}

const kernel = 'groups/combine';
const wat = (await wabt()).parseWat(kernel, readFileSync(join(root, 'src', `${kernel}.wat`), 'utf8'));
wat.validate();
writeFileSync(join(root, 'dist', `${kernel}.wasm`), wat.toBinary({}).buffer);

const plugin = new Plugin({ root, ignoreManifest: true, errorOnManifestCreate: true, respectNoCacheDefault: true });
await plugin.load();
writeFileSync(manifest, JSON.stringify(plugin.manifest));
