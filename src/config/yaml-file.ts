import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { type Document, isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit } from 'yaml';
import type { z } from 'zod';
import { hasCode, messageOf, PilebridgeError } from '../runtime/errors.js';
import { listed, nearest, printable } from '../runtime/text.js';
import { formatBytes, MiB } from '../runtime/units.js';
import { decodeText } from './decode.js';

const MAX_FILE_BYTES = MiB;
const MAX_ALIASES = 2000;
const MAX_ERRORS = 20;

interface Located {
  offset: number;
  message: string;
}

export type KeyPath = PropertyKey[];

export interface FileError {
  path: KeyPath;
  message: string;
  /** Where the same thing was said before. */
  earlier?: KeyPath;
}

export interface YamlFormat<T> {
  version: number;
  schema: z.ZodType<T>;
  /** The keys that may stand in the mapping under `key`, for suggestions. */
  keysUnder: (key: PropertyKey | undefined) => string[];
  /** What is wrong between entries that are each well formed. */
  conflicts: (data: T) => FileError[];
  hint: string;
  /** No complaint may quote the file. */
  secret?: boolean;
}

/** Where `path` was typed, or else the nearest thing around it. */
function offsetOf(document: Document, path: KeyPath): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0] ?? 0;
  for (const key of path) {
    if (isAlias(node)) break;
    const pair = isMap(node) ? node.items.find((item) => isScalar(item.key) && item.key.value === key) : undefined;
    const marker: unknown = isSeq(node) && typeof key === 'number' ? node.items[key] : pair?.key;
    if (!isNode(marker)) break;
    offset = marker.range?.[0] ?? offset;
    node = pair ? pair.value : marker;
  }
  return offset;
}

function explain<T>(issue: z.core.$ZodIssue, { keysUnder, secret }: YamlFormat<T>): FileError[] {
  const { path } = issue;
  const key = path.findLast((part) => typeof part === 'string');
  const subject =
    key === undefined ? 'the file' : typeof path.at(-1) === 'number' ? `an entry of "${key}"` : `"${key}"`;
  switch (issue.code) {
    case 'unrecognized_keys':
      return issue.keys.map((typed) => {
        const guess = nearest(typed, keysUnder(key));
        const advice = guess ? `did you mean "${guess}"?` : `the keys here are ${listed(keysUnder(key))}`;
        return { path: [...path, typed], message: `unknown key${secret ? '' : ` "${typed}"`}; ${advice}` };
      });
    case 'invalid_type': {
      const shape =
        issue.expected === 'string' ? 'a single value' : issue.expected === 'array' ? 'a list' : 'keys with values';
      return [{ path, message: issue.input === undefined ? `${subject} is missing` : `${subject} must hold ${shape}` }];
    }
    case 'too_small':
      return [{ path, message: `${subject} needs ${String(issue.minimum)} or more entries` }];
    case 'too_big':
      return [{ path, message: `${subject} may have at most ${String(issue.maximum)} entries` }];
    case 'invalid_key':
      return [{ path, message: `the key ${subject} must be host:port` }];
    default:
      return [{ path, message: `${subject} ${secret ? issue.message.replace(/^is ".*", but /s, '') : issue.message}` }];
  }
}

const ODD_SPACES: Record<string, string> = {
  '\u00a0': 'no-break space',
  '\u2007': 'no-break space',
  '\u202f': 'narrow no-break space',
  '\u200b': 'zero-width space',
};

/** What copying from a web page or a chat leaves behind. The parser's own complaints about these point elsewhere. */
function pasteErrors(text: string): Located[] {
  const fences = [...text.matchAll(/^ *(```|~~~)/gm)].map(({ index }) => ({
    offset: index,
    message: 'this line is a Markdown fence, which is no part of the file; remove it',
  }));
  // In a comment, in quotes or between two words such a space does no harm.
  const harmless = /(?<=^|[ \t])#.*|"[^"\n]*"|'[^'\n]*'|(?<=\p{L})\u00a0(?=\p{L})/gmu;
  const bare = text.replace(harmless, ({ length }) => '.'.repeat(length));
  const spaces = [...bare.matchAll(/[\u00a0\u2007\u202f\u200b].*/g)].map(({ index, 0: rest }) => ({
    offset: index,
    message: `this is a ${ODD_SPACES[rest.charAt(0)] ?? ''} (U+${rest.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')}), as from a pasted web page; ${rest.startsWith('\u200b') ? 'remove it' : 'replace it with an ordinary space'}`,
  }));
  return [...fences, ...spaces].sort((left, right) => left.offset - right.offset);
}

function syntaxErrors(document: Document, text: string, discreet: (message: string) => string): Located[] {
  const found: Located[] = document.errors.map(({ code, pos, message }) => ({
    offset: pos[0],
    message: code === 'DUPLICATE_KEY' ? 'this key is given twice in one mapping' : discreet(message),
  }));
  // A tab derails the parser, whose own complaints then point elsewhere.
  const tab = found.length > 0 ? /^ *\t+ *[^\s#]/m.exec(text) : null;
  if (tab) return [{ offset: tab.index + tab[0].indexOf('\t'), message: 'a tab indents this line; YAML needs spaces' }];
  visit(document, {
    Alias(_, alias) {
      const message = discreet(`the alias *${alias.source} has no anchor above it`);
      if (!alias.resolve(document)) found.push({ offset: alias.range?.[0] ?? 0, message });
    },
    Scalar(_, { value, range }) {
      const message = 'this value is not valid UTF-8 or UTF-16; save the file as UTF-8';
      if (String(value).includes('\ufffd')) found.push({ offset: range?.[0] ?? 0, message });
    },
  });
  return found.sort((left, right) => left.offset - right.offset).slice(0, 1);
}

/** Keys that begin with `x-` only hold anchors, and a section with nothing under it is as good as absent. */
function withoutUnusedKeys(data: unknown): unknown {
  if (typeof data !== 'object' || data === null || Array.isArray(data)) return data;
  return Object.fromEntries(Object.entries(data).filter(([key, value]) => !key.startsWith('x-') && value !== ''));
}

/** Reads and checks a file. Each complaint says where. */
export function parseYaml<T>(bytes: Buffer, path: string, format: YamlFormat<T>): T {
  const text = decodeText(bytes);
  const lineCounter = new LineCounter();
  const options = { lineCounter, schema: 'failsafe', merge: true, prettyErrors: false, logLevel: 'error' } as const;
  const document = parseDocument(text, options);
  const reject = (found: Located[]): PilebridgeError => {
    const pasted = pasteErrors(text);
    const lines = (pasted.length > 0 ? pasted : found).map(({ offset, message }) => {
      const { line, col } = lineCounter.linePos(offset);
      return printable(`${path}:${Math.max(line, 1)}:${col}: ${message}`);
    });
    return new PilebridgeError('BAD_CLUSTER_FILE', lines.slice(0, MAX_ERRORS).join('\n'), format.hint);
  };
  const locate = ({ path: at, message, earlier }: FileError): Located => ({
    offset: offsetOf(document, at),
    message: earlier ? `${message} (see line ${lineCounter.linePos(offsetOf(document, earlier)).line})` : message,
  });
  // The parser quotes what it stumbles over.
  const discreet = (message: string): string => (format.secret ? 'this is not valid YAML' : message);

  const syntax = syntaxErrors(document, text, discreet);
  if (syntax.length > 0) throw reject(syntax);
  const version = Number(document.get('version'));
  if (version > format.version) {
    const message = `the file has version ${version}, and this release reads ${format.version}; upgrade pilebridge`;
    throw reject([locate({ path: ['version'], message })]);
  }
  let data: unknown;
  try {
    data = document.toJS({ maxAliasCount: MAX_ALIASES });
  } catch (error) {
    throw reject([{ offset: 0, message: discreet(messageOf(error)) }]);
  }

  const parsed = format.schema.safeParse(withoutUnusedKeys(data), { reportInput: true });
  if (!parsed.success) {
    // A misspelt key also leaves one missing. The misspelling is the cause, so it comes first.
    const misspelt = parsed.error.issues.filter(({ code }) => code === 'unrecognized_keys');
    throw reject(
      [...new Set([...misspelt, ...parsed.error.issues])].flatMap((issue) => explain(issue, format)).map(locate),
    );
  }
  const conflicts = format.conflicts(parsed.data);
  if (conflicts.length > 0) throw reject(conflicts.map(locate));
  return parsed.data;
}

export async function readLimited(path: string, what: string, hint: string): Promise<Buffer> {
  let bytes: Buffer;
  try {
    bytes = await buffer(createReadStream(path, { end: MAX_FILE_BYTES }));
  } catch (error) {
    const cause = hasCode(error, 'ENOENT') ? 'it does not exist' : messageOf(error);
    throw new PilebridgeError('BAD_CLUSTER_FILE', `Cannot read the ${what} ${path}: ${cause}.`, hint);
  }
  if (bytes.length <= MAX_FILE_BYTES) return bytes;
  throw new PilebridgeError(
    'BAD_CLUSTER_FILE',
    `${path} is over ${formatBytes(MAX_FILE_BYTES)}, the limit for a ${what}.`,
    'Check the path.',
  );
}
