import { shellWord } from '../runtime/text.js';

/** A command that a hint suggests: in quotes, or as the whole end of the text. Those of `dev` take no cluster file. */
const SUGGESTED = /(?<=")pilebridge (?!dev\b|demo\b)[^"]+(?=")|(?<=^|: )pilebridge (?!dev\b|demo\b)[^"]+$/g;
/** The fields of a result that hold advice. */
const ADVICE = ['next', 'hint', 'problems', 'warnings', 'detail'];

/** The cluster file that a command line names by its flag. One from the environment needs no mention. */
export function configFlagIn(argv: string[]): string | undefined {
  const flags = argv.includes('--') ? argv.slice(0, argv.indexOf('--')) : argv;
  const at = flags.findLastIndex((word) => word === '--config' || word.startsWith('--config='));
  return at < 0 ? undefined : flags[at] === '--config' ? flags[at + 1] : flags[at]?.slice('--config='.length);
}

/** Gives each suggested command the caller's `--config`, so that it acts on the same cluster. */
export function withConfig(text: string, file: string | undefined): string {
  if (file === undefined) return text;
  return text.replace(SUGGESTED, (command) =>
    command.includes(' --config ') ? command : `${command} --config ${shellWord(file)}`,
  );
}

/** The same for all advice in a result. */
export function advising<T>(result: T, file: string | undefined, isAdvice = false): T {
  if (typeof result === 'string') return (isAdvice ? withConfig(result, file) : result) as T;
  if (file === undefined || typeof result !== 'object' || result === null) return result;
  if (Array.isArray(result)) return result.map((item: unknown) => advising(item, file, isAdvice)) as T;
  return Object.fromEntries(
    Object.entries(result).map(([key, value]) => [key, advising(value as unknown, file, ADVICE.includes(key))]),
  ) as T;
}
