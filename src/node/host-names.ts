import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { namesIn } from '../config/certificates.js';
import { addressesOf, type ClusterSpec, type NodeSpec } from '../config/schema.js';
import type { HostNames } from '../frontends/s3/hosts.js';
import type { Identity, Trust } from '../runtime/tls.js';
import { hostPort } from '../runtime/transport.js';

/** The names under which a node serves S3: those of the cluster file, and those of its present certificate. */
export function followHostNames(
  { domains, piles, routes }: ClusterSpec,
  node: NodeSpec,
  trust: Trust | null,
): () => HostNames {
  const namesOf = (one: NodeSpec): string[] =>
    addressesOf(one)
      .flatMap(([, address]) => [address, routes[address] ?? address])
      .map((address) => hostPort(address).host)
      .filter((host) => !isIP(host));
  const others = [...new Set(piles.flatMap(({ nodes }) => nodes).flatMap(namesOf))];
  let known: { identity: Identity | undefined; names: HostNames } | undefined;
  return () => {
    const identity = trust?.identity;
    if (known && known.identity === identity) return known.names;
    const certified = namesIn(identity ? new X509Certificate(identity.cert) : null, 'DNS').filter(
      (name) => !name.startsWith('*'),
    );
    const suffixes = new Set([
      ...domains,
      'localhost',
      ...namesOf(node),
      ...certified.map((name) => name.toLowerCase()),
    ]);
    known = { identity, names: { suffixes: [...suffixes], others } };
    return known.names;
  };
}
