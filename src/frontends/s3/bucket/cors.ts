import type { CorsRule } from '../../../buckets/settings.js';
import { isFault } from '../../../runtime/fault.js';
import type { Call } from '../call.js';
import { S3Error } from '../errors.js';
import {
  childrenOf,
  type Element,
  isPrintable,
  malformedXml,
  numberOf,
  requireOnly,
  sendEmpty,
  textOf,
  textsOf,
} from '../xml.js';

const [MAX_RULES, MAX_ID_LENGTH] = [100, 255];
/** Keeps a reply's head below what browsers take. */
const MAX_EXPOSED_LENGTH = 4096;
/** Anyone may send a preflight, and each of its headers is held against each rule. */
const MAX_ASKED_HEADERS = 100;
const METHODS = ['GET', 'HEAD', 'PUT', 'POST', 'DELETE'];
const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const VARY = 'Origin, Access-Control-Request-Headers, Access-Control-Request-Method';

type Asked = Pick<Call, 'store' | 'bucket' | 'headers' | 'response'>;

function ruleIn(element: Element): CorsRule {
  requireOnly(element, 'ID', 'AllowedOrigin', 'AllowedMethod', 'AllowedHeader', 'ExposeHeader', 'MaxAgeSeconds');
  const [origins = [], methods = [], headers = [], exposed = []] = [
    'AllowedOrigin',
    'AllowedMethod',
    'AllowedHeader',
    'ExposeHeader',
  ].map((name) => textsOf(element, name).map((text) => text.trim()));
  const [id, maxAgeSeconds] = [textOf(element, 'ID'), numberOf(element, 'MaxAgeSeconds')];
  if (origins.length === 0 || methods.length === 0)
    throw malformedXml('has a CORSRule without an AllowedOrigin or an AllowedMethod');
  const flaws = {
    [`An AllowedMethod must be one of ${METHODS.join(', ')}`]: methods.some((method) => !METHODS.includes(method)),
    'An origin or a header may have one "*" at most': [...origins, ...headers].some(
      (text) => text.split('*').length > 2,
    ),
    'An origin must be printable ASCII': origins.some((origin) => !/^[!-~]+$/.test(origin)),
    'A header must be named by a token': [...headers, ...exposed].some((name) => !TOKEN.test(name)),
    [`The exposed headers have at most ${MAX_EXPOSED_LENGTH} characters`]: exposed.join().length > MAX_EXPOSED_LENGTH,
    [`An ID has at most ${MAX_ID_LENGTH} characters, and no control character`]:
      id !== undefined && (id.length > MAX_ID_LENGTH || !isPrintable(id)),
    'MaxAgeSeconds may not be negative': (maxAgeSeconds ?? 0) < 0,
  };
  const [flaw] = Object.entries(flaws).find(([, isThere]) => isThere) ?? [];
  if (flaw) throw new S3Error('InvalidRequest', `${flaw}.`);
  return { id, origins, methods: [...new Set(methods)], headers, exposed, maxAgeSeconds };
}

export function corsIn(element: Element): CorsRule[] {
  requireOnly(element, 'CORSRule');
  const rules = childrenOf(element, 'CORSRule');
  if (rules.length === 0 || rules.length > MAX_RULES) throw malformedXml(`must have 1 to ${MAX_RULES} rules`);
  return rules.map(ruleIn);
}

export const corsElements = (rules: CorsRule[]): object => ({
  CORSRule: rules.map(({ id, origins, methods, headers, exposed, maxAgeSeconds }) => ({
    ID: id,
    AllowedOrigin: origins,
    AllowedMethod: methods,
    AllowedHeader: headers,
    ExposeHeader: exposed,
    MaxAgeSeconds: maxAgeSeconds,
  })),
});

function matches(pattern: string, text: string): boolean {
  const [start = '', end] = pattern.split('*');
  return end === undefined
    ? text === start
    : text.length >= start.length + end.length && text.startsWith(start) && text.endsWith(end);
}

/** The headers of the first rule that allows a request. Null if none does. */
export function corsHeaders(
  rules: CorsRule[],
  origin: string,
  method: string,
  asked: string[],
): Record<string, string> | null {
  const rule = rules.find(
    ({ origins, methods, headers }) =>
      methods.includes(method) &&
      origins.some((pattern) => matches(pattern, origin)) &&
      asked.every((name) => headers.some((pattern) => matches(pattern.toLowerCase(), name))),
  );
  if (!rule) return null;
  const isOpen = rule.origins.includes('*');
  return {
    'access-control-allow-origin': isOpen ? '*' : origin,
    ...(!isOpen && { 'access-control-allow-credentials': 'true' }),
    'access-control-allow-methods': rule.methods.join(', '),
    ...(asked.length > 0 && { 'access-control-allow-headers': asked.join(', ') }),
    ...(rule.exposed.length > 0 && { 'access-control-expose-headers': rule.exposed.join(', ') }),
    ...(rule.maxAgeSeconds !== undefined && { 'access-control-max-age': String(rule.maxAgeSeconds) }),
  };
}

/** A bucket that does not exist has none, so a stranger learns no names. */
async function rulesOf({ store, bucket }: Asked): Promise<CorsRule[]> {
  try {
    return bucket === '' ? [] : ((await (await store.bucket(bucket)).settings()).cors ?? []);
  } catch (error) {
    if (isFault(error, 'GONE', 'DAMAGED')) return [];
    throw error;
  }
}

/** Lets a page read the reply, a refusal too, if the bucket's rules allow its origin. */
export async function allowOrigin(call: Asked, origin: string, method: string): Promise<void> {
  const rules = await rulesOf(call);
  if (rules.length > 0) call.response.setHeader('vary', VARY);
  for (const [name, value] of Object.entries(corsHeaders(rules, origin, method, []) ?? {}))
    call.response.setHeader(name, value);
}

export async function preflight(call: Asked): Promise<void> {
  const {
    origin,
    'access-control-request-method': method,
    'access-control-request-headers': names = '',
  } = call.headers;
  const asked = names
    .toLowerCase()
    .split(',')
    .flatMap((name) => name.trim() || []);
  if (!origin || !method || asked.length > MAX_ASKED_HEADERS)
    throw new S3Error(
      'BadRequest',
      `A preflight needs an Origin and an Access-Control-Request-Method, and may name ${MAX_ASKED_HEADERS} headers.`,
    );
  const allowed = corsHeaders(await rulesOf(call), origin, method, asked);
  if (!allowed)
    throw new S3Error(
      'AccessForbidden',
      "CORSResponse: none of the bucket's CORS rules allows this origin, method and headers.",
      { Method: method },
    );
  sendEmpty(call.response, 200, { ...allowed, vary: VARY });
}
