import { z } from 'zod';
import { REDUNDANCIES } from '../piles/redundancy.js';
import { parseState } from '../piles/states.js';
import { parseAddress } from '../runtime/address.js';
import { listed } from '../runtime/text.js';
import { formatBytes, formatDuration, KiB, MiB, parseDurationMs, parseSizeBytes } from '../runtime/units.js';
import { DEFAULT_SETTINGS, DEFAULT_TIMINGS } from './settings.js';

export const CLUSTER_FILE_VERSION = 1;
/** These two, for all pools together, keep a config far below etcd's limit for one value. */
export const MAX_GROUPS = 256;
export const MAX_GROUP_DISKS = 2400;
const LEAST_DURATION_MS = 100;
const [LEAST_CAPACITY_BYTES, LEAST_CACHE_BYTES] = [32 * MiB, 64 * KiB];
const MAX_DOMAINS = 32;

/** Every scalar arrives as the text that was typed, so `007` and `no` stay what they look like. */
export function scalar<T>(expected: string, read: (text: string) => T | null): z.ZodType<T, string> {
  return z.string().transform((text, context) => {
    const value = read(text.trim());
    if (value !== null) return value;
    context.addIssue({ code: 'custom', message: `is "${text}", but must be ${expected}` });
    return z.NEVER;
  });
}

export const NAME_RULE = '1 to 63 letters, digits, "-", "_" or ".", beginning with a letter or digit';
export const isName = (text: string): boolean => /^[a-z0-9][\w.-]{0,62}$/i.test(text);

const name = scalar(NAME_RULE, (text) => (isName(text) ? text : null));
const readAddress = (text: string): string | null => (parseAddress(text) ? text.toLowerCase() : null);
function readDomain(text: string): string | null {
  const domain = text.toLowerCase().replace(/\.$/, '');
  return /^([a-z0-9][a-z0-9-]{0,62}\.)*[a-z][a-z0-9-]{0,62}$/.test(domain) && domain.length <= 253 ? domain : null;
}
const address = scalar('host:port, such as 10.0.0.1:7000', readAddress);
const endpoint = scalar('host:port, such as 10.0.0.1:2379', (text) =>
  readAddress(text.replace(/^https?:\/\/|\/$/g, '')),
);
const endpoints = z.preprocess(
  (value) => (typeof value === 'string' && value !== '' ? value.split(',') : value),
  z.array(endpoint).min(1).max(9),
);
const path = scalar('a path', (text) => (text === '' || text.includes('\0') ? null : text));
export const count = (most: number): z.ZodType<number, string> =>
  scalar(`a whole number from 1 to ${most}`, (text) => (/^[1-9]\d*$/.test(text) && +text <= most ? +text : null));
const atLeast = (least: number, value: number | null): number | null =>
  value !== null && value >= least ? value : null;
const duration = scalar(
  `a duration of ${formatDuration(LEAST_DURATION_MS)} or more, with its unit, such as 10s`,
  (text) => atLeast(LEAST_DURATION_MS, parseDurationMs(text)),
);
const size = (leastBytes: number, example: string): z.ZodType<number, string> =>
  scalar(`a size of ${formatBytes(leastBytes)} or more, such as ${example}`, (text) =>
    atLeast(leastBytes, parseSizeBytes(text)),
  );
const firstState = scalar('PRIMARY, SYNCHRONIZED or DISCONNECTED', (text) => {
  const state = parseState(text);
  return state === 'PRIMARY' || state === 'SYNCHRONIZED' || state === 'DISCONNECTED' ? state : null;
});
const redundancy = scalar(
  listed(REDUNDANCIES, 'or'),
  (text) => REDUNDANCIES.find((known) => known === text.toLowerCase()) ?? null,
);

export const flag = scalar('true or false', (text) =>
  /^(true|yes|on)$/i.test(text) ? true : /^(false|no|off)$/i.test(text) ? false : null,
);

const node = z.strictObject({
  name,
  dataDir: path,
  interconnect: address,
  s3: address,
  nbd: address.optional(),
  admin: address,
  rack: name.optional(),
  capacity: size(LEAST_CAPACITY_BYTES, '500GiB').optional(),
});

const pile = z.strictObject({
  name,
  state: firstState.optional(),
  redundancy: redundancy.default('none'),
  etcd: endpoints,
  nodes: z.array(node).min(1).max(64),
});

const settings = z.strictObject({
  ...(Object.fromEntries(
    Object.entries(DEFAULT_TIMINGS).map(([key, value]) => [key, duration.default(value)]),
  ) as Record<keyof typeof DEFAULT_TIMINGS, z.ZodDefault<typeof duration>>),
  indexCache: size(LEAST_CACHE_BYTES, '64MiB').default(DEFAULT_SETTINGS.indexCache),
});

const domains = z.preprocess(
  (value) => (typeof value === 'string' ? value.split(',').filter((domain) => domain !== '') : value),
  z.array(scalar('a host name without a scheme or a port, such as s3.example', readDomain)).max(MAX_DOMAINS),
);

const pool = z.strictObject({ name, groups: count(MAX_GROUPS) });
const witness = z.strictObject({ etcd: endpoints });
const auto = z.strictObject({ failover: flag.default(false), rejoin: flag.default(false) });

const security = z.strictObject({
  certs: path.optional(),
  keys: path.optional(),
  etcdCaFile: path.optional(),
  etcdUser: name.optional(),
  etcdPasswordFile: path.optional(),
});

export const clusterSchema = z.strictObject({
  version: count(CLUSTER_FILE_VERSION),
  name,
  piles: z.array(pile).min(1).max(8),
  pools: z.array(pool).min(1).max(16).optional(),
  witness: witness.optional(),
  auto: auto.prefault({}),
  security: security.prefault({}),
  insecure: flag.default(false),
  settings: settings.prefault({}),
  domains: domains.default([]),
  routes: z.record(address, address).default({}),
});

export type ClusterSpec = z.output<typeof clusterSchema>;
export type PileSpec = ClusterSpec['piles'][number];
export type NodeSpec = PileSpec['nodes'][number];

export function keysUnder(key: PropertyKey | undefined): string[] {
  const sections = { nodes: node, piles: pile, pools: pool, witness, auto, security, settings };
  return Object.keys((Object.entries(sections).find(([section]) => section === key)?.[1] ?? clusterSchema).shape);
}

export function addressesOf({ interconnect, s3, nbd, admin }: NodeSpec): [key: string, address: string][] {
  return Object.entries({ interconnect, s3, ...(nbd && { nbd }), admin });
}
