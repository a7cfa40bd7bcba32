import { json } from 'node:stream/consumers';
import type { ClusterSpec, NodeSpec } from '../../config/schema.js';
import type { ClusterConfig, NodeConfig } from '../../distconf/config.js';
import { headsOf } from '../../distconf/lineage.js';
import { isOutsider, wasForcedApart } from '../../distconf/membership.js';
import { committedIn, splitBrainError, type Survey } from '../../distconf/survey.js';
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
  { name, admin }: Pick<NodeSpec, 'name' | 'admin'>,
  timeoutMs: number,
): Promise<NodeReport | null> {
  const report = await askAdmin<NodeReport>(spec, admin, '/report', timeoutMs);
  return report?.cluster === spec.name && report.node === name ? report : null;
}

/** Asks a node of the config. One that has moved may be where the file has it, until that is applied. */
export async function askNodeOf(
  spec: ClusterSpec,
  config: ClusterConfig,
  node: NodeConfig,
  timeoutMs: number,
): Promise<NodeReport | null> {
  const inFile = spec.piles.flatMap(({ nodes }) => nodes).find(({ name }) => name === node.name);
  const report = await askNode(spec, node, timeoutMs);
  if (report || !inFile || inFile.admin === node.admin) return unlessOutsider(config, report);
  return unlessOutsider(config, await askNode(spec, inFile, timeoutMs), inFile.interconnect);
}

/** `elsewhere` is the address of a process that is not at its node's. An outsider's config and jobs never count. */
function unlessOutsider(config: ClusterConfig, report: NodeReport | null, elsewhere?: string): NodeReport | null {
  if (!report) return null;
  const { node, distrust, storeId } = report;
  if (!isOutsider(config, { node, config: report.config, address: elsewhere, storeId: distrust?.storeId ?? storeId }))
    return report;
  if (elsewhere !== undefined) return null;
  const removed = `node ${node} runs on the data folder of an earlier node of its name`;
  return { ...report, removed, config: null, heard: null, jobs: [], tablets: [], controller: false };
}

const byName = (reports: (NodeReport | null)[]): Reports =>
  new Map(reports.flatMap((report) => (report ? [[report.node, report] as const] : [])));

/** The nodes of the cluster file, whether or not they belong to the cluster. */
async function askListedNodes(spec: ClusterSpec, timeoutMs: number): Promise<Reports> {
  return byName(
    await Promise.all(spec.piles.flatMap(({ nodes }) => nodes).map((node) => askNode(spec, node, timeoutMs))),
  );
}

/**
 * Turns the reports of the file's nodes into those of the cluster's, since the file may be outdated. The newest of
 * `configs` and of the nodes' own says which those are.
 */
async function withClusterNodes(
  spec: ClusterSpec,
  listed: Reports,
  configs: ClusterConfig[],
  timeoutMs: number,
): Promise<Reports> {
  const inFile = new Map(spec.piles.flatMap(({ nodes }) => nodes).map((node) => [node.name, node]));
  const told = [...listed.values()].flatMap(({ node, config, distrust, storeId }) =>
    config ? { node, config, address: inFile.get(node)?.interconnect, storeId: distrust?.storeId ?? storeId } : [],
  );
  const judges = headsOf(configs.length > 0 ? configs : told.map(({ config }) => config));
  const heard = told.filter(
    (claimant) => !judges.some((config) => isOutsider(config, claimant) && !wasForcedApart(claimant.config, config)),
  );
  const sides = headsOf([...configs, ...heard.map(({ config }) => config)]);
  if (sides.length === 0) return listed;
  const asked = sides.flatMap((config) =>
    config.nodes.map(async (node) => {
      const known = inFile.get(node.name);
      const moved = known?.admin !== node.admin;
      const there = moved ? unlessOutsider(config, await askNode(spec, node, timeoutMs)) : null;
      return there ?? unlessOutsider(config, listed.get(node.name) ?? null, moved ? known?.interconnect : undefined);
    }),
  );
  return byName(await Promise.all(asked));
}

/** The nodes of the cluster, for a caller that has no config yet. */
export async function askNodes(spec: ClusterSpec, timeoutMs = REPORT_TIMEOUT_MS): Promise<Reports> {
  return withClusterNodes(spec, await askListedNodes(spec, timeoutMs), [], timeoutMs);
}

/** The nodes of a config, in the piles that are wanted. */
export async function askNodesOf(
  spec: ClusterSpec,
  config: ClusterConfig,
  inPile: (pile: string) => boolean = () => true,
  timeoutMs = REPORT_TIMEOUT_MS,
): Promise<Reports> {
  const nodes = config.nodes.filter(({ pile }) => inPile(pile));
  return byName(await Promise.all(nodes.map((node) => askNodeOf(spec, config, node, timeoutMs))));
}

/** A survey, and the reports of the nodes that it names. Both are asked for at once, as either may have to time out. */
export async function withReports(
  spec: ClusterSpec,
  surveying: Promise<Survey>,
  timeoutMs = REPORT_TIMEOUT_MS,
): Promise<[Survey, Reports]> {
  const [survey, listed] = await Promise.all([surveying, askListedNodes(spec, timeoutMs)]);
  return [survey, await withClusterNodes(spec, listed, committedIn(survey), timeoutMs)];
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
