// Prints docs/reference/commands.md from the built commands. "npm run docs" saves it.
import { readFileSync } from 'node:fs';

const { commands } = JSON.parse(readFileSync(new URL('../oclif.manifest.json', import.meta.url), 'utf8'));
const cell = (text) => text.replaceAll('|', '\\|');

function flagRow([name, flag]) {
  const value =
    flag.type === 'boolean'
      ? ''
      : ` ${flag.helpValue ?? flag.options?.join('|') ?? 'VALUE'}${flag.multiple ? '...' : ''}`;
  const names = [
    `--${name}${value}`,
    ...(flag.char ? [`-${flag.char}`] : []),
    ...(flag.aliases ?? []).map((alias) => `--${alias}`),
  ];
  const notes = [
    flag.description,
    flag.required && 'Required',
    flag.default !== undefined && `Default: ${flag.default}`,
    flag.env && `Also \`${flag.env}\``,
  ];
  return `| ${cell(names.map((text) => `\`${text}\``).join(', '))} | ${cell(notes.filter(Boolean).join('. '))} |`;
}

const table = (rows) => (rows.length > 0 ? [['| Argument | Meaning |', '| --- | --- |', ...rows].join('\n')] : []);
const rowsOf = (id) => Object.entries(commands[id].flags).map(flagRow);
const common = rowsOf('history');
const changing = rowsOf('config:apply').filter((row) => !common.includes(row));

function section({ id, summary, description, args, examples }) {
  const name = id.replaceAll(':', ' ');
  const changes = changing.every((row) => rowsOf(id).includes(row));
  const own = rowsOf(id).filter((row) => !common.includes(row) && !(changes && changing.includes(row)));
  const positional = Object.values(args).map(
    (arg) => `| \`${arg.name.toUpperCase()}\` | ${cell(arg.description)}${arg.required ? '. Required' : ''} |`,
  );
  const lines = examples.map((example) => example.replace('<%= config.bin %> <%= command.id %>', `pilebridge ${name}`));
  return [
    `## ${name}`,
    [`${summary}.`, description, changes && 'It takes the [flags of a change](#flags-of-a-change).']
      .filter(Boolean)
      .join(' '),
    ...table([...positional, ...own]),
    ['```sh', ...lines, '```'].join('\n'),
  ];
}

const page = [
  '# Command reference',
  'Generated from the commands by `npm run docs`. [Command line](cli.md) has the exit codes and JSON shapes.',
  '## Common flags',
  'Every command takes `--help` and `--json`, and all but `dev` and `demo` take `--config`.',
  ...table(common),
  '## Flags of a change',
  ...table(changing),
  ...Object.keys(commands)
    .sort()
    .flatMap((id) => section(commands[id])),
];
console.log(page.join('\n\n'));
