import { isIP } from 'node:net';
import { etcdHolderOf } from '../../config/credentials.js';
import { addressesOf, type ClusterSpec, type NodeSpec } from '../../config/schema.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { counted, listed } from '../../runtime/text.js';
import { hostPort } from '../../runtime/transport.js';

const [USUAL_PORT, USUAL_PEER_PORT] = [2379, 2380];
/** Leaves room for members with consecutive ports on one host. */
const PEER_PORT_DISTANCE = 10;

export interface EtcdMember {
  /** Names its unit and its data folder, so it must not change when the file's list is reordered. */
  instance: string;
  /** Null for the witness. */
  pile: string | null;
  holder: string;
  endpoint: string;
  peer: string;
  /** The endpoints and peer addresses of all members of its etcd. */
  quorum: { endpoint: string; peer: string }[];
}

/** What runs under one name or address. */
export interface Host {
  name: string;
  nodes: NodeSpec[];
  members: EtcdMember[];
}

const badFile = (message: string, hint: string): PilebridgeError =>
  new PilebridgeError('BAD_CLUSTER_FILE', message, hint);

/** It names a folder, and the cluster file allows even "..". */
function hostOf(address: string): string {
  const { host } = hostPort(address);
  if (isIP(host) || /^[a-z0-9][\w.-]{0,252}$/.test(host)) return host;
  throw badFile(`"${host}" cannot name a host.`, 'Use an IP address, or a name that begins with a letter or a digit.');
}

function membersOf(pile: string | null, endpoints: string[]): EtcdMember[] {
  const quorum = endpoints.map((endpoint) => {
    const { port } = hostPort(endpoint);
    return {
      endpoint,
      peer: endpoint.replace(/\d+$/, String(port === USUAL_PORT ? USUAL_PEER_PORT : port + PEER_PORT_DISTANCE)),
    };
  });
  return quorum.map((member) => {
    const instance = `${pile ?? 'witness'}-${hostPort(member.endpoint).port}`;
    return { ...member, instance, pile, holder: etcdHolderOf(pile), quorum };
  });
}

/** The hosts of a cluster: each node is on that of its interconnect, and each member of etcd on that of its endpoint. */
export function hostsIn({ piles, witness }: ClusterSpec): Host[] {
  const nodes = piles.flatMap((pile) => pile.nodes);
  const members = [
    ...piles.flatMap(({ name, etcd }) => membersOf(name, etcd)),
    ...membersOf(null, witness?.etcd ?? []),
  ];
  const taken = new Set([
    ...nodes.flatMap(addressesOf).map(([, address]) => address),
    ...members.map(({ endpoint }) => endpoint),
  ]);
  for (const { endpoint, peer } of members) {
    if (taken.has(peer) || Number(peer.split(':').at(-1)) > 65535)
      throw badFile(
        `The etcd member at ${endpoint} needs ${peer} for its peers, which is not free.`,
        'Give it another port.',
      );
    taken.add(peer);
  }
  const names = new Set(
    [...nodes.map(({ interconnect }) => interconnect), ...members.map(({ endpoint }) => endpoint)].map(hostOf),
  );
  return [...names].map((name) => ({
    name,
    nodes: nodes.filter(({ interconnect }) => hostOf(interconnect) === name),
    members: members.filter(({ endpoint }) => hostOf(endpoint) === name),
  }));
}

/** What the loss of one host would take with it, against what the cluster file seems to intend. */
export function placementWarnings({ piles, witness }: ClusterSpec, hosts: Host[]): string[] {
  const ofPiles = piles.flatMap(({ name, redundancy, etcd, nodes }) => {
    if (redundancy === 'none') return [];
    return hosts.flatMap((host) => {
      const members = host.members.filter(({ pile }) => pile === name).length;
      const own = nodes.filter((node) => host.nodes.includes(node));
      const racks = new Set(own.map((node) => node.rack ?? node.name));
      const majority = `Pile ${name} loses its etcd with ${host.name}, which has ${members} of its ${counted(etcd.length, 'member')}. Put three members on three hosts.`;
      const shared = `Nodes ${listed(own.map((node) => node.name))} share ${host.name}, so its loss may take several copies. Give them one "rack".`;
      return [...(2 * members >= etcd.length ? [majority] : []), ...(racks.size > 1 ? [shared] : [])];
    });
  });
  const beside = hosts.filter(
    ({ nodes, members }) => witness && nodes.length > 0 && members.some(({ pile }) => pile === null),
  );
  return [
    ...ofPiles,
    ...beside.map(({ name }) => `The witness shares ${name} with a node. It belongs at a third site.`),
  ];
}
