import { json } from 'node:stream/consumers';
import type { ClusterSpec, NodeSpec } from '../../config/schema.js';
import type { NodeConfig } from '../../distconf/config.js';
import { headsOf } from '../../distconf/lineage.js';
import { splitBrainError } from '../../distconf/survey.js';
import type { NodeReport } from '../../node/report.js';
import { isInSync, leaderOf, pilesWhere } from '../../piles/states.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { sendToNode } from './http.js';

export const REPORT_TIMEOUT_MS = 1500;

/** How often a command that waits asks every node. More nodes are asked less often. */
export function pollMsFor({ piles }: ClusterSpec): number {
  return Math.min(1000, 25 * piles.flatMap(({ nodes }) => nodes).length);
}

export type Reports = Map<string, NodeReport>;

export async function askAdmin<T>(
  spec: ClusterSpec,
  admin: string,
  path: string,
  timeoutMs: number,
): Promise<T | null> {
  const asked = sendToNode(spec, admin, { path, timeoutMs });
  try {
    return (await json(await asked)) as T;
  } catch {
    return null;
  }
}

/** Null unless the node answers in time, and under its own name. */
export async function askNode(
  spec: ClusterSpec,
  { name, admin }: NodeSpec,
  timeoutMs: number,
): Promise<NodeReport | null> {
  const report = await askAdmin<NodeReport>(spec, admin, '/report', timeoutMs);
  return report?.cluster === spec.name && report.node === name ? report : null;
}

export async function askNodes(
  spec: ClusterSpec,
  inPile: (pile: string) => boolean = () => true,
  timeoutMs = REPORT_TIMEOUT_MS,
): Promise<Reports> {
  const nodes = spec.piles.filter(({ name }) => inPile(name)).flatMap((pile) => pile.nodes);
  const reports = await Promise.all(nodes.map((node) => askNode(spec, node, timeoutMs)));
  return new Map(reports.flatMap((report) => (report ? [[report.node, report] as const] : [])));
}

/** Picks a node by what the nodes say, so it works while etcd is down. */
export async function servingNode(spec: ClusterSpec): Promise<NodeConfig> {
  const reports = await askNodes(spec);
  const heads = headsOf([...reports.values()].flatMap(({ config }) => config ?? []));
  if (heads.length > 1) throw splitBrainError(heads);
  const [config] = heads;
  const piles = config ? [leaderOf(config.piles), ...pilesWhere(config.piles, isInSync)] : [];
  const [node] = piles.flatMap(
    (pile) => config?.nodes.filter((candidate) => candidate.pile === pile && reports.has(candidate.name)) ?? [],
  );
  if (!node) throw new PilebridgeError('UNREACHABLE', 'No node of a serving pile answers.', 'Run "pilebridge status".');
  return node;
}
