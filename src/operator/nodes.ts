import { json } from 'node:stream/consumers';
import type { ClusterSpec, NodeSpec } from '../config/schema.js';
import type { NodeReport } from '../node/report.js';
import { routed } from '../runtime/address.js';
import { send } from './http.js';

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
  try {
    return (await json(await send(routed(spec.routes, admin), { path, timeoutMs }))) as T;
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
