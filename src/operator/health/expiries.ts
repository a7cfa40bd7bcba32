import { factsOf } from '../../config/certificates.js';
import type { FolderTrust } from '../../config/folder-trust.js';
import { LOOK_EVERY_MS } from '../../config/followed.js';
import { certificatesOnHost, type KnownCertificate } from '../../config/inventory.js';
import type { ClusterSpec } from '../../config/schema.js';
import type { SeenCertificate } from '../../node/credentials-report.js';
import { Deadline, systemClock } from '../../runtime/clock.js';
import { listed } from '../../runtime/text.js';
import type { Reports } from '../nodes/reports.js';
import { type Check, fault, type Finding, ok, warning } from './check.js';

const RENEW_BEFORE_MS = 30 * 24 * 3_600_000;
const MAX_NAMED = 5;
const RENEW = 'Run "pilebridge certs init --renew", and hand out the new files.';

/** `where` is the node that has reported it, or null for this host. */
type Sighting = SeenCertificate & { where: string | null };

const KINDS = {
  ca: { subject: 'the CAs', noun: 'CA', hint: 'Replace the CA, as docs/operating/runbooks/certificates.md says.' },
  operator: { subject: 'operators', noun: 'operator', hint: RENEW },
  etcd: { subject: 'etcd', noun: 'etcd at', hint: RENEW },
  'nbd-client': {
    subject: 'NBD clients',
    noun: 'NBD client',
    hint: `${RENEW} Revoke that of a client that is gone, with "pilebridge certs revoke".`,
  },
};

const dateOf = (timeMs: number): string => new Date(timeMs).toISOString().slice(0, 10);

function checkExpiry(whose: string, expiresMs: number, hint: string): Finding {
  const leftMs = expiresMs - Date.now();
  if (leftMs > RENEW_BEFORE_MS) return ok(`${whose} is valid until ${dateOf(expiresMs)}.`);
  return leftMs > 0
    ? warning(`${whose} expires on ${dateOf(expiresMs)}.`, hint)
    : fault(`${whose} expired on ${dateOf(expiresMs)}.`, hint);
}

const few = (names: string[]): string =>
  listed(names.length > MAX_NAMED ? [...names.slice(0, MAX_NAMED), `${names.length - MAX_NAMED} more`] : names);

const listings = new WeakMap<ClusterSpec, { until: Deadline; certificates: KnownCertificate[] }>();

/** `watch` asks many times a second. */
function onThisHost(spec: ClusterSpec): KnownCertificate[] {
  let listing = listings.get(spec);
  if (!listing || listing.until.passed()) {
    listing = { certificates: certificatesOnHost(spec), until: new Deadline(systemClock, LOOK_EVERY_MS) };
    listings.set(spec, listing);
  }
  return listing.certificates;
}

/** A client that has left one node with an old certificate, and is connected to another, has been renewed. */
function withoutReplaced(sightings: Sighting[]): Sighting[] {
  const connected = new Set(sightings.filter(({ gone }) => gone === false).map(({ name }) => name));
  return sightings.filter(({ gone, name }) => !gone || !connected.has(name));
}

/** One finding for the certificate of a kind that ends first, which also names the others that end soon. */
function checkKind(kind: keyof typeof KINDS, all: Sighting[]): Check[] {
  const { subject, noun, hint } = KINDS[kind];
  const sightings = withoutReplaced(all.filter((one) => one.kind === kind)).sort(
    (left, right) => left.expiresMs - right.expiresMs,
  );
  const [first] = sightings;
  if (!first) return [];
  const places = sightings
    .filter(({ serial }) => serial === first.serial)
    .map(({ where }) => (where ? `node ${where}` : 'this host'));
  const name = first.name === kind ? `the ${noun}` : `${noun} ${first.name}`;
  const finding = checkExpiry(
    `The certificate of ${name}, as seen on ${few([...new Set(places)])},`,
    first.expiresMs,
    hint,
  );
  const isUrgent = finding.result !== 'ok';
  const rest = sightings.filter(
    (one) => one.name !== first.name && (!isUrgent || one.expiresMs - Date.now() <= RENEW_BEFORE_MS),
  );
  const others = [...new Set(rest.map((one) => one.name))];
  const more = isUrgent ? ` Also near the end: ${few(others)}.` : ' None of the others ends sooner.';
  return [{ topic: 'certificates', subject, ...finding, detail: finding.detail + (others.length > 0 ? more : '') }];
}

/** Every certificate in use: those on this host, and those that the nodes hold or are shown. */
export function checkExpiries(spec: ClusterSpec, trust: FolderTrust, reports: Reports): Check[] {
  const own: KnownCertificate = { kind: 'operator', ...factsOf(trust.identity.certificate) };
  const sightings = [
    ...[own, ...onThisHost(spec)].map((certificate): Sighting => ({ ...certificate, where: null })),
    ...[...reports.values()].flatMap(({ node, certificates = [] }) =>
      certificates.map((one) => ({ ...one, where: node })),
    ),
  ].filter(({ serial }) => !trust.revoked.has(serial));
  const ofNodes = [...reports.values()].map(({ node, certificateExpiresMs }): Check => ({
    topic: 'certificates',
    subject: `node ${node}`,
    ...checkExpiry(`The certificate of node ${node}`, certificateExpiresMs ?? 0, RENEW),
  }));
  return [...ofNodes, ...(Object.keys(KINDS) as (keyof typeof KINDS)[]).flatMap((kind) => checkKind(kind, sightings))];
}
