import { exposedAddressOf, identityOf } from '../../config/credentials.js';
import type { ClusterSpec } from '../../config/schema.js';
import type { Reports } from '../nodes/reports.js';
import { type Check, fault, type Finding, ok, warning } from './check.js';

const RENEW_BEFORE_MS = 30 * 24 * 3_600_000;

function checkExpiry(whose: string, expiresMs: number): Finding {
  const detail = `${whose} is valid until ${new Date(expiresMs).toISOString().slice(0, 10)}.`;
  const leftMs = expiresMs - Date.now();
  return leftMs > RENEW_BEFORE_MS
    ? ok(detail)
    : (leftMs > 0 ? warning : fault)(detail, 'Run "pilebridge certs init --renew", and hand out the new files.');
}

function checkSecurity(spec: ClusterSpec): Finding {
  const exposed = spec.piles
    .flatMap(({ nodes }) => nodes)
    .map((node) => exposedAddressOf(spec, node))
    .find(Boolean);
  if (exposed)
    return warning(
      `${exposed} is open without TLS or without keys.`,
      'Keep every address on a trusted network, or add "security" to the cluster file.',
    );
  const identity = identityOf(spec);
  return identity
    ? checkExpiry("The operator's certificate", identity.expiresMs)
    : ok('None is needed, as every node listens on loopback.');
}

export function checkCredentials(spec: ClusterSpec, reports: Reports): Check[] {
  const ofNodes = [...(identityOf(spec) ? reports.values() : [])].map(({ node, certificateExpiresMs }): Check => ({
    topic: 'certificates',
    subject: `node ${node}`,
    ...checkExpiry('Its certificate', certificateExpiresMs ?? 0),
  }));
  return [{ topic: 'certificates', subject: 'the cluster', ...checkSecurity(spec) }, ...ofNodes];
}

/** What `status` says of certificates and keys. Each makes the cluster degraded. */
export function credentialProblems(spec: ClusterSpec, reports: Reports): string[] {
  return checkCredentials(spec, reports)
    .filter(({ result }) => result === 'fault')
    .map(({ subject, detail, hint }) => `On ${subject}: ${detail} ${hint ?? ''}`);
}
