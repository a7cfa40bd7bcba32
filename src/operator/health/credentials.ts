import { exposedAddressOf, trustOf } from '../../config/credentials.js';
import { type Fingerprint, fingerprintOfList, REVOKED_FILE } from '../../config/revocation-list.js';
import type { ClusterSpec } from '../../config/schema.js';
import { counted, listed } from '../../runtime/text.js';
import type { Reports } from '../nodes/reports.js';
import { type Check, fault, faultOf, ok, warning } from './check.js';
import { checkExpiries } from './expiries.js';

/** Who has what, if not all have the same. */
function differenceOf(holders: [who: string, Fingerprint | null][], noun: string): string | null {
  const groups = new Map<string, string[]>();
  for (const [who, print] of holders) {
    const what = print ? `${counted(print.count, noun)} (${print.digest})` : 'no such file';
    groups.set(what, [...(groups.get(what) ?? []), who]);
  }
  return groups.size > 1 ? [...groups].map(([what, who]) => `${what} on ${listed(who)}`).join('; ') : null;
}

function checkKeys(reports: Reports): Check[] {
  const holders = [...reports.values()].flatMap(({ node, keys }): [string, Fingerprint | null][] =>
    keys === undefined ? [] : [[`node ${node}`, keys]],
  );
  const count = holders.find(([, keys]) => keys)?.[1]?.count;
  if (count === undefined) return [];
  const difference = differenceOf(holders, 'key');
  const finding = difference
    ? warning(
        `The keys files differ, so a client may get 403 after a failover: ${difference}.`,
        'Copy the right one to every node. "pilebridge keys list" shows what a host has.',
      )
    : ok(`The nodes agree, and have ${counted(count, 'key')}.`);
  return [{ topic: 'keys', subject: 'the cluster', ...finding }];
}

function checkLists(revoked: ReadonlySet<string>, reports: Reports): Check {
  const own = fingerprintOfList(revoked);
  const nodes = [...reports.values()];
  const older = nodes.filter((report) => report.revoked === undefined).map(({ node }) => node);
  const lists = nodes.flatMap(({ node, revoked: list }): [string, Fingerprint][] =>
    list ? [[`node ${node}`, list]] : [],
  );
  const difference = differenceOf([['this host', own], ...lists], 'certificate');
  const finding = difference
    ? warning(
        `The lists of revoked certificates differ: ${difference}.`,
        `Copy the newest ${REVOKED_FILE} to every host.`,
      )
    : own.count > 0 && older.length > 0
      ? warning(`Node ${listed(older)} runs a release that accepts revoked certificates.`, 'Upgrade it.')
      : ok(`The lists agree, and have ${counted(own.count, 'certificate')}.`);
  return { topic: 'certificates', subject: 'revocation', ...finding };
}

/** All but the check for open addresses, which the cluster file has asked for. */
function checkInUse(spec: ClusterSpec, reports: Reports): Check[] {
  const trust = trustOf(spec);
  const flaws = [...reports.values()].flatMap(({ node, credentialFlaws = [] }) =>
    credentialFlaws.map(({ topic, message, hint }): Check => {
      const cause = message.split('\n')[0]?.replace(/\.$/, '') ?? '';
      return {
        topic,
        subject: `node ${node}`,
        ...fault(`Node ${node} goes on with the ${topic} that it had. ${cause}.`, hint),
      };
    }),
  );
  if (!trust) return [...flaws, ...checkKeys(reports)];
  const refused = trust.refused.map((name) =>
    fault(
      `${name} shows a revoked certificate, and is refused.`,
      'Run "pilebridge certs init", and give its host the new one.',
    ),
  );
  return [
    ...[...trust.flaws.map(faultOf), ...refused].map((finding): Check => ({
      topic: 'certificates',
      subject: 'this host',
      ...finding,
    })),
    ...flaws,
    ...checkExpiries(spec, trust, reports),
    checkLists(trust.revoked, reports),
    ...checkKeys(reports),
  ];
}

export function checkCredentials(spec: ClusterSpec, reports: Reports): Check[] {
  const exposed = spec.piles
    .flatMap(({ nodes }) => nodes)
    .map((node) => exposedAddressOf(spec, node))
    .find(Boolean);
  const finding = exposed
    ? warning(
        `${exposed} is open without TLS or without keys.`,
        'Keep every address on a trusted network, or add "security" to the cluster file.',
      )
    : ok(trustOf(spec) ? 'Every address needs TLS.' : 'None is needed, as every node listens on loopback.');
  return [{ topic: 'certificates', subject: 'the cluster', ...finding }, ...checkInUse(spec, reports)];
}

/** What `status` says of certificates and keys. Each makes the cluster degraded. */
export function credentialProblems(spec: ClusterSpec, reports: Reports): string[] {
  return checkInUse(spec, reports).flatMap(({ detail, hint }) => (hint === null ? [] : `${detail} ${hint}`));
}
