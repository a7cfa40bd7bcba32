import type { ServerResponse } from 'node:http';
import XMLBuilder from 'fast-xml-builder';

const NAMESPACE = 'http://s3.amazonaws.com/doc/2006-03-01/';
const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;' };

/** Control characters become references, as in S3, since a parser would otherwise turn CR into LF. */
function escape(value: unknown): string {
  return String(value).replace(
    /[&<>"\p{Cc}]/gu,
    (character) => ENTITIES[character] ?? `&#x${character.charCodeAt(0).toString(16)};`,
  );
}

const builder = new XMLBuilder({
  ignoreAttributes: false,
  processEntities: false,
  tagValueProcessor: (_, value) => escape(value),
});

export function sendXml(response: ServerResponse, status: number, root: string, content: object): void {
  const element = root === 'Error' ? content : { '@_xmlns': NAMESPACE, ...content };
  const body = `<?xml version="1.0" encoding="UTF-8"?>\n${builder.build({ [root]: element })}`;
  response
    .writeHead(status, { 'content-type': 'application/xml', 'content-length': Buffer.byteLength(body) })
    .end(body);
}
