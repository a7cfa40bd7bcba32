import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import * as library from '../../dist/operator/index.js';
import { exec } from '../support/programs.js';
import { run, scratch, startCluster } from '../support/real-cluster.js';

// Runbooks and programs depend on these snapshots. Lines may be added, but never changed or removed.

const { commands } = JSON.parse(readFileSync('oclif.manifest.json', 'utf8'));

/** Every path in a document with its type. */
function shapeOf(value: unknown, path = ''): string[] {
  if (value === null || typeof value !== 'object') return [`${path}: ${value === null ? 'null' : typeof value}`];
  if (Array.isArray(value))
    return value.length === 0 ? [`${path}[]`] : value.flatMap((item) => shapeOf(item, `${path}[]`));
  return Object.entries(value).flatMap(([key, item]) => shapeOf(item, `${path}.${key}`));
}

test('flags, arguments and exports', async () => {
  const lines = Object.keys(commands)
    .sort()
    .flatMap((id) => [
      ...Object.values(commands[id].args).map(
        ({ name, required }) => `${id} ${name.toUpperCase()}${required ? ' required' : ''}`,
      ),
      ...Object.entries(commands[id].flags).map(([name, { type, char, aliases, required, multiple, options, env }]) =>
        [id, `--${name}`, type, char, aliases, required && 'required', multiple && 'multiple', options, env]
          .filter(Boolean)
          .join(' '),
      ),
    ]);
  const exported = [
    ...Object.keys(library),
    ...Object.getOwnPropertyNames(library.Cluster.prototype).map((name) => `Cluster.${name}`),
  ];
  await expect(`${[...lines, ...exported.sort()].join('\n')}\n`).toMatchFileSnapshot('snapshots/flags.txt');
});

test('JSON shapes and exit codes', async () => {
  const cluster = await startCluster({ witness: true, autoFailover: true, set: { detectionTime: '1min' } });
  await cluster.s3('a1', 'PUT', '/test/key', Buffer.from('value'));
  const sections = [];
  for (const [line, code] of [
    ['list', 0],
    ['status', 0],
    ['history', 0],
    ['doctor', 0],
    ['config check', 0],
    ['config apply --yes', 0],
    ['etcd init', 0],
    ['auto pause', 0],
    ['verify', 0],
    ['repair pause', 0],
    ['repair resume', 0],
    ['node drain --name a1 --cancel', 0],
    ['volume create disk --size 1GiB', 0],
    ['volume list', 0],
    ['volume detach disk --yes', 0],
    ['volume allow disk --holder host', 0],
    ['snapshot create disk --name one', 0],
    ['snapshot schedule disk --every 300d --keep 1 --dry-run', 0],
    ['snapshot list', 0],
    ['snapshot rollback disk@one --yes', 0],
    ['snapshot clone disk@one copy --no-wait', 0],
    ['volume delete copy', 0],
    ['snapshot delete disk@one --yes', 0],
    ['volume delete disk', 0],
    ['bucket list', 0],
    ['bucket quota test --size 1GiB --objects 1000', 0],
    ['bucket salvage test --yes', 0],
    ['bucket delete test --yes', 3],
    ['upgrade finish --yes', 0],
    ['switchover --new-primary b --at 1h --yes', 0],
    ['switchover --cancel --yes', 0],
    ['dev status', 0],
    ['ls', 0],
    ['ls test', 0],
    ['put LICENSE test', 0],
    ['rm test/LICENSE', 0],
    ['wait --pile a --state primary', 0],
    ['failover --pile b --yes', 0],
    ['switchover --new-primary b --yes', 3],
    ['rejoin --pile b --yes', 0],
    ['get test/absent nowhere', 1],
    ['takedown --pile b', 2],
    ['wait --pile b --state primary --timeout 100ms', 5],
    ['dev kill --witness', 0],
    ['failover --pile b --dry-run', 4],
  ] as const) {
    // Whether a pile has answered a tablet yet, and which node runs one, is a matter of timing.
    const shape = shapeOf(await cluster.cli(line, code)).map((path) => path.replace(/(roundTripMs|\.pid): .*/, '$1'));
    sections.push(
      `${line} -> ${code}\n${[...new Set(shape)]
        .sort()
        .map((path) => `  ${path}\n`)
        .join('')}`,
    );
  }
  await expect(sections.join('')).toMatchFileSnapshot('snapshots/json.txt');
});

test('each command has an example, the reference is current, and completion knows the commands', async () => {
  expect(Object.keys(commands).filter((id) => !commands[id].examples?.length)).toEqual([]);
  expect((await exec(process.execPath, ['scripts/reference.js'])).output, 'Run "npm run docs".').toBe(
    readFileSync('docs/reference/commands.md', 'utf8'),
  );
  const XDG_CACHE_HOME = scratch();
  await run(['autocomplete', 'bash'], { XDG_CACHE_HOME });
  const setUp = (await run(['autocomplete', 'script', 'bash'], { XDG_CACHE_HOME })).stdout;
  const complete = `${setUp}\nCOMP_WORDS=(pilebridge failover --n); COMP_CWORD=2; _pilebridge_autocomplete; echo "\${COMPREPLY[@]}"`;
  expect((await exec('bash', ['-c', complete])).output).toContain('--new-primary');
});
