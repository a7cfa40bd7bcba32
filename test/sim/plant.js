// With `node --import`, takes the safeguard that PLANT names out of the built code as it loads. The files stay as they are.
import { register } from 'node:module';
import { isMainThread } from 'node:worker_threads';

/** For each: the file, and pairs of what to find and what to put there. */
export const PLANTS = {
  'the read ping': [
    'proxyproxy/proxy-proxy.js',
    /round\.askAll\(others, .*?\}\)\)/,
    '[]',
    /async ping\(request\) \{/,
    '$& return;',
  ],
  'the PPGeneration check': ['disk/disk.js', /served\?\.fence\.ppGeneration !== [^{]*\{/, '!served) {'],
  'the in-doubt rule': ['piles/operations.js', /\[piles, \.\.\.doubts\]/, '[piles]'],
  'the Keep stage': ['copy/passes.js', /yield\* this\.keeps\(after, work\);/, ''],
  'the tablet block': ['disk/disk.js', /actor\.generation <= generation/, 'false'],
  "the journal's sync": ['disk/engine/journal.js', /file\.sync\(\)/, 'null'],
  "a volume's sync": ['disk/volumes/replicas.js', /if \(request\.sync\)/, 'if (false)'],
  'the resync interlock': [
    'tablets/volume/interval-lock.js',
    /async hold\(.*\) \{/,
    '$& if (spans[0].extent[1] >= 256) return work();',
  ],
  'the dirty mark': ['tablets/volume/mirror.js', /await this\.log\.submit\(\['exclude'.*/, ''],
};

export async function load(url, context, next) {
  const loaded = await next(url, context);
  const [file, ...edits] = PLANTS[process.env.PLANT];
  if (!url.endsWith(`/dist/${file}`)) return loaded;
  let source = String(loaded.source);
  for (let at = 0; at < edits.length; at += 2) {
    if (!edits[at].test(source)) throw new Error(`${file} no longer has ${edits[at]}.`);
    source = source.replace(edits[at], edits[at + 1]);
  }
  return { ...loaded, source };
}

if (isMainThread && process.env.PLANT) register(import.meta.url);
