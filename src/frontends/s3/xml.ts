import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import XMLBuilder from 'fast-xml-builder';
import { XMLParser } from 'fast-xml-parser';
import { S3Error } from './errors.js';

export const XML_TYPE = { 'content-type': 'application/xml' };
export const DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n';
const NAMESPACE = 'http://s3.amazonaws.com/doc/2006-03-01/';
const NAMED = new Map([
  ['amp', '&'],
  ['lt', '<'],
  ['gt', '>'],
  ['quot', '"'],
  ['apos', "'"],
]);
const ENTITIES = new Map([...NAMED].map(([name, character]) => [character, `&${name};`]));
/** Parsing holds up the node. A request for 10,000 parts has 80,000. */
const MAX_TAGS = 120_000;
/** The longest key, with each byte as a reference. */
const MAX_TEXT_LENGTH = 8192;
const MAX_TAGS_WITH_ATTRIBUTES = 16;

/** An element's children by name, or its text. */
export type Element = string | { [name: string]: Element[] | undefined };

export const malformedXml = (why: string): S3Error => new S3Error('MalformedXML', `The XML ${why}.`);

/** Whether every client can read a text back. U+FFFD is what bytes that were not UTF-8 have become. */
export const isPrintable = (text: string): boolean => !/[\p{Cc}\ufffd-\uffff]/u.test(text);

/** Control characters become references, as in S3, since a parser would otherwise turn CR into LF. */
function escape(value: unknown): string {
  return String(value).replace(
    /[&<>"\p{Cc}\ufffe\uffff]/gu,
    (character) => ENTITIES.get(character) ?? `&#x${character.charCodeAt(0).toString(16)};`,
  );
}

/** The parser's own decoding drops the control characters that a key may have. */
function unescape(text: string): string {
  return text.replace(
    /&(?:#x([0-9a-fA-F]{1,6});|#(\d{1,7});|(\w+);)?/g,
    (_, hex?: string, decimal?: string, name?: string) => {
      const point = hex ? parseInt(hex, 16) : Number(decimal);
      const character =
        point < 0xd800 || (point > 0xdfff && point <= 0x10ffff) ? String.fromCodePoint(point) : NAMED.get(name ?? '');
      if (character === undefined) throw malformedXml('has an unknown entity');
      return character;
    },
  );
}

const builder = new XMLBuilder({
  ignoreAttributes: false,
  processEntities: false,
  tagValueProcessor: (_, value) => escape(value),
});
const parser = new XMLParser({
  processEntities: false,
  parseTagValue: false,
  trimValues: false,
  removeNSPrefix: true,
  ignoreDeclaration: true,
  isArray: () => true,
});

/** `content` may be a list of parts, for children of several names that must stay in order. */
export function buildXml(root: string, content: object | object[]): string {
  const inner = [content]
    .flat()
    .map((part: object) => builder.build(part))
    .join('');
  return `<${root}${root === 'Error' ? '' : ` xmlns="${NAMESPACE}"`}>${inner}</${root}>`;
}

/** Once a slow reply has begun, its status can no longer change, and clients look for an error in the body. */
export function sendXml(
  response: ServerResponse,
  status: number,
  root: string,
  content: object,
  headers?: OutgoingHttpHeaders,
): void {
  const element = buildXml(root, content);
  if (response.headersSent) return void response.end(element);
  const body = DECLARATION + element;
  response.writeHead(status, { ...XML_TYPE, ...headers, 'content-length': Buffer.byteLength(body) }).end(body);
}

export function sendEmpty(response: ServerResponse, status: number, headers?: OutgoingHttpHeaders): void {
  response.writeHead(status, status === 204 ? headers : { 'content-length': 0, ...headers }).end();
}

export function parseXml(text: string, root: string): Element {
  if (/<!(?!--)/.test(text)) throw malformedXml('may have no DOCTYPE and no CDATA');
  const tags = text.split('<', MAX_TAGS + 1);
  if (tags.length > MAX_TAGS) throw malformedXml(`has more than ${MAX_TAGS} tags`);
  if (
    tags.some(({ length }) => length > MAX_TEXT_LENGTH) ||
    tags.filter((tag) => /^[^>]*["']/.test(tag)).length > MAX_TAGS_WITH_ATTRIBUTES
  )
    throw malformedXml('has too long a text, or too many attributes');
  let document: Element;
  try {
    // eslint-disable-next-line @typescript-eslint/no-deprecated -- without it, a cut document would pass
    document = parser.parse(text, true) as Element;
  } catch {
    throw malformedXml('is not well formed');
  }
  const [element] = childrenOf(document, root);
  if (element === undefined) throw malformedXml(`must be a ${root}`);
  return element;
}

export const childrenOf = (element: Element, name: string): Element[] =>
  typeof element === 'string' ? [] : (element[name] ?? []);

export function childOf(element: Element, name: string): Element | undefined {
  const [child, second] = childrenOf(element, name);
  if (second !== undefined) throw malformedXml(`must have one ${name} at most`);
  return child;
}

export function textsOf(element: Element, name: string): string[] {
  return childrenOf(element, name).map((child) => {
    if (typeof child !== 'string') throw malformedXml(`must have text in ${name}`);
    return unescape(child);
  });
}

export function textOf(element: Element, name: string): string | undefined {
  return childOf(element, name) === undefined ? undefined : textsOf(element, name)[0];
}

export function numberOf(element: Element, name: string): number | undefined {
  const text = textOf(element, name)?.trim();
  if (text === undefined || /^-?\d{1,15}$/.test(text)) return text === undefined ? text : Number(text);
  throw malformedXml(`must have a whole number in ${name}`);
}

/** Reads a date, or a time with its zone, in ISO 8601. */
export function timeOf(text: string): number | null {
  const [whole, day = ''] =
    /^(\d{4}-\d\d-\d\d)(T\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d:?\d\d))?$/.exec(text.trim()) ?? [];
  const timeMs = Date.parse(whole ?? '');
  // The parser would take February 30 for a day in March.
  return Number.isNaN(timeMs) || !new Date(day).toISOString().startsWith(day) ? null : timeMs;
}

/** For an element that would mean something else without a child that is not understood. */
export function requireOnly(element: Element, ...names: string[]): void {
  const { '#text': text, ...children } = typeof element === 'string' ? { '#text': element } : element;
  const [odd] = Object.keys(children).filter((name) => !names.includes(name));
  if (odd !== undefined) throw malformedXml(`has an element ${odd} where none belongs`);
  if ([text ?? ''].flat().some((part) => typeof part !== 'string' || part.trim() !== ''))
    throw malformedXml('has text where none belongs');
}
