import type { Command, Config } from '@oclif/core';
import { PilebridgeError } from '../runtime/errors.js';
import { nearest, shellWord } from '../runtime/text.js';

/** The flags that a bare word most likely belongs to, as in `failover a`. */
const SUBJECT_FLAGS = ['pile', 'name', 'new-primary'];
const GLOBAL_FLAGS = ['-h', '--help', '--version'];
const MAX_SLIPS = 4;

type Flag = Command.Flag.Cached;

interface Slip {
  message: string;
  /** The command line without this slip, if that is obvious. */
  corrected?: string[];
}

function mistypedCommand(config: Config, argv: string[]): Slip | null {
  const words = argv.slice(0, 2).filter((word, index) => index === 0 || !word.startsWith('-'));
  const topics = config.topics.map(({ name }) => name);
  const [first = '', second] = words;
  if (first === '' || first.startsWith('-') || (second === undefined && topics.includes(first))) return null;
  if (first === 'help') return { message: 'There is no command "help".', corrected: [...argv.slice(1), '--help'] };
  const known = [...config.commandIDs, ...topics].map((id) => id.replaceAll(':', ' '));
  for (const count of topics.includes(first) ? [2] : [...new Set([words.length, 1])]) {
    const typed = words.slice(0, count).join(' ');
    const candidates = known.filter((name) => name.split(' ').length === count);
    const guess = nearest(typed, candidates) ?? known.find((name) => name.endsWith(` ${typed}`));
    if (guess)
      return { message: `There is no command "${typed}".`, corrected: [...guess.split(' '), ...argv.slice(count)] };
  }
  return null;
}

function flagNamed({ flags }: Command.Loadable, word: string): Flag | undefined {
  const [name = ''] = word.replace(/^--?/, '').split('=');
  return Object.values(flags).find((flag) =>
    word.startsWith('--') ? flag.name === name || flag.aliases?.includes(name) : flag.char === name,
  );
}

function mistypedFlag(command: Command.Loadable, argv: string[], index: number): Slip {
  const [typed = '', ...value] = (argv[index] ?? '').slice(2).split('=');
  const names = Object.keys(command.flags);
  const guess = names.find((name) => name.split('-').includes(typed)) ?? nearest(typed, names);
  const message = `The command has no flag --${typed}.`;
  return { message, ...(guess && { corrected: argv.with(index, `--${[guess, ...value].join('=')}`) }) };
}

function slipIn(config: Config, argv: string[]): Slip | null {
  const length = [2, 1].find((count) => argv.length >= count && config.findCommand(argv.slice(0, count).join(':')));
  const command = length && config.findCommand(argv.slice(0, length).join(':'));
  if (!command) return mistypedCommand(config, argv);
  if (argv.some((word) => GLOBAL_FLAGS.includes(word))) return null;

  const [given, bare] = [[] as string[], [] as number[]];
  let open: Flag | undefined;
  for (let index = length; index < argv.length && argv[index] !== '--'; index++) {
    const word = argv[index] ?? '';
    const flag = word.startsWith('-') ? flagNamed(command, word) : undefined;
    if (flag) {
      given.push(flag.name);
      open = flag.type === 'option' && flag.multiple ? flag : undefined;
      if (flag.type === 'option' && !word.includes('=')) index += 1;
    } else if (word.startsWith('--')) return mistypedFlag(command, argv, index);
    else if (!open && !word.startsWith('-')) bare.push(index);
  }

  const subject = SUBJECT_FLAGS.find((name) => command.flags[name] && !given.includes(name));
  const [stray, ...more] = bare;
  if (stray === undefined || more.length > 0 || !subject || Object.keys(command.args).length > 0) return null;
  return {
    message: `"${argv[stray] ?? ''}" needs a flag before it.`,
    corrected: argv.toSpliced(stray, 0, `--${subject}`),
  };
}

/**
 * Refuses a command line with a slip, and suggests the whole corrected line. The parser would only say what it lacks,
 * or take an unknown flag for one more value of a flag that has several.
 */
export function checkCommandLine(config: Config, argv: string[]): void {
  const first = slipIn(config, argv);
  if (!first) return;
  let words = first.corrected;
  for (let count = 1; words && count < MAX_SLIPS; count++) words = slipIn(config, words)?.corrected ?? words;
  const line = words && ['pilebridge', ...words].map(shellWord).join(' ');
  throw new PilebridgeError('USAGE', first.message, line ? `Did you mean "${line}"?` : 'Add --help to see the usage.');
}
