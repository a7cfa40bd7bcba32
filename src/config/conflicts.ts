import { resolve } from 'node:path';
import { SCHEMES } from '../piles/redundancy.js';
import { sum } from '../runtime/tasks.js';
import { hostPort } from '../runtime/transport.js';
import { addressesOf, type ClusterSpec, MAX_GROUP_DISKS, MAX_GROUPS, type PileSpec } from './schema.js';
import type { FileError, KeyPath } from './yaml-file.js';

function hostOf(address: string): string {
  const { host } = hostPort(address);
  return host === 'localhost' ? '127.0.0.1' : host;
}

const GROUPS_PER_NODE = 4;
const MAX_DEFAULT_GROUPS = 64;

/** The pools that a new cluster gets. */
export function poolsOf(spec: ClusterSpec): NonNullable<ClusterSpec['pools']> {
  const mostNodes = Math.max(...spec.piles.map(({ nodes }) => nodes.length));
  return (
    spec.pools ?? [
      { name: 'default', groups: Math.min(MAX_DEFAULT_GROUPS, mostGroups(spec), GROUPS_PER_NODE * mostNodes) },
    ]
  );
}

/** As many groups as a cluster with these piles may have. */
function mostGroups({ piles }: ClusterSpec): number {
  return Math.min(
    MAX_GROUPS,
    Math.floor(MAX_GROUP_DISKS / sum(piles.map(({ redundancy }) => SCHEMES[redundancy].width))),
  );
}

function layoutConflicts({ redundancy, nodes }: PileSpec, path: KeyPath): FileError[] {
  const unracked = nodes.findIndex(({ rack }) => rack === undefined);
  const hasRacks = nodes.some(({ rack }) => rack !== undefined);
  if (hasRacks && unracked >= 0)
    return [{ path: [...path, 'nodes', unracked], message: 'this node has no "rack", but others of its pile do' }];
  const places = new Set(nodes.map(({ name, rack }) => rack ?? name)).size;
  const { width } = SCHEMES[redundancy];
  const message = `${redundancy} needs ${width} or more ${hasRacks ? 'racks' : 'nodes'}, and this pile has ${places}`;
  return places < width ? [{ path: [...path, 'redundancy'], message }] : [];
}

/** What is wrong between entries that are each well formed. */
export function findConflicts(spec: ClusterSpec, baseDir: string): FileError[] {
  const complaints: FileError[] = [];
  const claims = new Map<string, KeyPath>();
  const claim = (key: string, path: KeyPath, message: (earlier: KeyPath) => string): void => {
    const earlier = claims.get(key);
    if (earlier) complaints.push({ path, message: message(earlier), earlier });
    else claims.set(key, path);
  };
  const claimName = (kind: string, name: string, path: KeyPath): void =>
    claim(`${kind} ${name}`, [...path, 'name'], () => `the ${kind} name "${name}" is used twice`);
  const claimAddress = (address: string, path: KeyPath): void => {
    if (/^(0\.0\.0\.0|::)$/.test(hostOf(address))) {
      complaints.push({ path, message: `${address} cannot be dialled; give the address that other hosts reach` });
    }
    claim(`address ${hostOf(address)} ${hostPort(address).port}`, path, (earlier) =>
      path.includes('etcd') && earlier.includes('etcd') && path[1] !== earlier[1]
        ? `the etcd endpoint ${address} is shared by ${path[0] === 'witness' ? 'a pile and the witness' : 'two piles'}, but each needs an etcd cluster of its own`
        : `the address ${address} is used twice`,
    );
  };

  for (const [pileIndex, pile] of spec.piles.entries()) {
    const pilePath = ['piles', pileIndex];
    claimName('pile', pile.name, pilePath);
    complaints.push(...layoutConflicts(pile, pilePath));
    if (pile.state === 'PRIMARY') claim('primary', [...pilePath, 'state'], () => 'only one pile can be PRIMARY');
    pile.etcd.forEach((endpoint, index) => claimAddress(endpoint, [...pilePath, 'etcd', index]));
    for (const [nodeIndex, node] of pile.nodes.entries()) {
      const nodePath = [...pilePath, 'nodes', nodeIndex];
      claimName('node', node.name, nodePath);
      for (const [key, address] of addressesOf(node)) claimAddress(address, [...nodePath, key]);
      claim(
        `folder ${hostOf(node.interconnect)} ${resolve(baseDir, node.dataDir)}`,
        [...nodePath, 'dataDir'],
        () => `the data folder ${node.dataDir} is used by two nodes on one host`,
      );
    }
  }
  spec.witness?.etcd.forEach((endpoint, index) => claimAddress(endpoint, ['witness', 'etcd', index]));
  if (spec.auto.failover && !spec.witness) {
    const message = 'automatic failover needs a witness, or both sides of a partition would take over; add one';
    complaints.push({ path: ['auto', 'failover'], message });
  }
  if (spec.auto.rejoin && !spec.auto.failover) {
    complaints.push({
      path: ['auto', 'rejoin'],
      message: 'automatic rejoin only undoes automatic failover; turn that on too',
    });
  }
  const { certs, etcdCaFile, etcdUser, etcdPasswordFile } = spec.security;
  if (etcdCaFile !== undefined && certs === undefined)
    complaints.push({ path: ['security', 'etcdCaFile'], message: 'TLS towards etcd needs "certs" too' });
  if (etcdPasswordFile !== undefined && etcdUser === undefined)
    complaints.push({ path: ['security', 'etcdPasswordFile'], message: 'a password needs an "etcdUser"' });
  spec.pools?.forEach((pool, index) => claimName('pool', pool.name, ['pools', index]));
  if (sum(spec.pools?.map(({ groups }) => groups) ?? []) > mostGroups(spec)) {
    complaints.push({
      path: ['pools'],
      message: `the pools have more than ${mostGroups(spec)} groups together, the limit for these piles`,
    });
  }
  if (spec.piles.every(({ state }) => state !== undefined && state !== 'PRIMARY')) {
    complaints.push({ path: ['piles', 0, 'state'], message: 'no pile is PRIMARY' });
  }
  return complaints;
}
