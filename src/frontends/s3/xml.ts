import type { ServerResponse } from 'node:http';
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

/** Once a slow reply has begun, its status can no longer change, and clients look for an error in the body. */
export function sendXml(response: ServerResponse, status: number, root: string, content: object): void {
  const element = builder.build({ [root]: root === 'Error' ? content : { '@_xmlns': NAMESPACE, ...content } });
  if (response.headersSent) return void response.end(element);
  const body = DECLARATION + element;
  response.writeHead(status, { ...XML_TYPE, 'content-length': Buffer.byteLength(body) }).end(body);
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

export function textOf(element: Element, name: string): string | undefined {
  const [child, second] = childrenOf(element, name);
  if (child === undefined) return undefined;
  if (typeof child !== 'string' || second !== undefined) throw malformedXml(`must have one text in ${name}`);
  return unescape(child);
}
