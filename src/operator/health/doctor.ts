import { connect } from 'node:net';
import { addressesOf, type ClusterSpec, type NodeSpec } from '../../config/schema.js';
import { type ClusterConfig, type NodeConfig, nodesOf, type PileConfig, schemeOf } from '../../distconf/config.js';
import { levelOf, nodesToUpgrade } from '../../distconf/level.js';
import { withWitnessChecked } from '../../distconf/pulse.js';
import { describeQuorum, WITNESS } from '../../distconf/quorum.js';
import { type EtcdQuorums, STEP_TIMEOUT_MS } from '../../distconf/quorums.js';
import { reconcile } from '../../distconf/reconcile.js';
import { withHeardConfigs } from '../../distconf/stores.js';
import { committedIn, headOf, type Survey } from '../../distconf/survey.js';
import type { NodeReport } from '../../node/report.js';
import { isInSync, pilesWhere } from '../../piles/states.js';
import { isLoopback, routed } from '../../runtime/address.js';
import { listed } from '../../runtime/text.js';
import { hostPort } from '../../runtime/transport.js';
import { formatBytes } from '../../runtime/units.js';
import { VERSION } from '../../runtime/version.js';
import { withAccusations } from '../nodes/accusations.js';
import { type Reports, withReports } from '../nodes/reports.js';
import { type Check, fault, faultOf, type Finding, ok, warning } from './check.js';
import { checkCredentials } from './credentials.js';
import { checkEtcdMember } from './etcd-member.js';
import { rehearseLoss, writeConcerns } from './readiness.js';
import { statusOf } from './status.js';
import { cloneProblem, storeProblem, WITNESS_ROLLED_BACK } from './store-problems.js';

const LOW_SPACE_FRACTION = 0.1;

function accepts(address: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect({ ...hostPort(address), timeout: STEP_TIMEOUT_MS });
    const end = (open: boolean) => (): void => resolve(Boolean(socket.destroy()) && open);
    socket.on('connect', end(true)).on('error', end(false)).on('timeout', end(false));
  });
}

async function checkPorts(spec: ClusterSpec, node: NodeSpec, looked: Promise<[Survey, Reports]>): Promise<Finding> {
  const addresses = addressesOf(node);
  const open = await Promise.all(addresses.map(([, address]) => accepts(routed(spec.routes, address))));
  const closed = addresses.filter((_, index) => !open[index]).map(([key, address]) => `${key} (${address})`);
  if (closed.length > 0)
    return fault(
      `No connection to ${closed.join(', ')}.`,
      `Run "pilebridge node run --name ${node.name}" on its host, or open the ports.`,
    );
  const [, reports] = await looked;
  const cut = reports.get(node.name)?.unreachable.filter((peer) => reports.has(peer));
  if (!cut)
    return fault(
      'Its ports are open, but it does not answer under its name.',
      'Look whether it is frozen or not in the cluster, another program has its address, or its certificate is from another CA.',
    );
  return cut.length > 0
    ? fault(`It cannot reach ${cut.join(', ')}.`, 'Mend the network between their interconnect ports.')
    : ok('All are open.');
}

function checkSpace({ usage: { usedBytes, freeBytes, full } }: NodeReport): Finding {
  const detail = `${formatBytes(usedBytes)} is used, and ${formatBytes(freeBytes)} is free.`;
  if (full) return fault(detail, 'It refuses writes. Delete objects or add space.');
  return freeBytes < LOW_SPACE_FRACTION * (usedBytes + freeBytes) ? warning(detail, 'Add space soon.') : ok(detail);
}

function checkVersion({ version }: NodeReport): Finding {
  return version === VERSION
    ? ok(`Version ${version}.`)
    : warning(`It runs ${version}, and this command is ${VERSION}.`, 'Finish the upgrade.');
}

function checkFile(spec: ClusterSpec, config: ClusterConfig): Finding {
  try {
    const { differences } = reconcile(structuredClone(config), spec);
    if (differences.length === 0) return ok(`It agrees with generation ${config.generation}.`);
    return warning(
      `It differs from the cluster: ${differences.join('; ')}.`,
      'Run "pilebridge config apply", or fetch the current file.',
    );
  } catch (error) {
    return faultOf(error);
  }
}

function checkFailover(config: ClusterConfig, survey: Survey, reports: Reports, pile: string): Finding {
  if (config.piles.length === 1) return warning('It is the only pile.', 'Add another with "pilebridge config apply".');
  const outcome = rehearseLoss(config, survey, reports, pile);
  return typeof outcome === 'string'
    ? ok(`Pile ${outcome} could serve without it.`)
    : fault(outcome.detail, outcome.hint);
}

/** `mirror-2` goes on without a node only by a commit, so no node's host may take the etcd's majority with it. */
function checkArbiter(config: ClusterConfig, { name, etcd = [] }: PileConfig): Finding {
  const hosts = etcd.map((endpoint) => hostPort(endpoint).host);
  const shared = nodesOf(config, name).find(({ interconnect }) => {
    const { host } = hostPort(interconnect);
    return !isLoopback(host) && 2 * hosts.filter((other) => other === host).length >= hosts.length;
  });
  return shared
    ? warning(
        `Losing the host of node ${shared.name} would stop the pile's etcd, and so the pile.`,
        'Give the etcd three members, one of them on a third host.',
      )
    : ok("No node's host has half of the pile's etcd.");
}

function checkStore(config: ClusterConfig, reports: Reports, node: NodeConfig): Finding {
  const concern = storeProblem(config, reports, node) ?? cloneProblem(node.name, reports);
  if (concern) return fault(concern.detail, concern.hint);
  const { troubles = [], setAside = [] } = reports.get(node.name) ?? {};
  if (troubles.length > 0) return fault(`On it, ${troubles.join('; ')}.`, "Mend the cause. The node's log has more.");
  return ok(setAside.length > 0 ? `Sound. Torn ends of its journal are kept in ${listed(setAside)}.` : 'Sound.');
}

function checkLevel(config: ClusterConfig, reports: Reports): Finding {
  const [detail, waiting] = [`It is at format level ${levelOf(config)}.`, nodesToUpgrade(config, reports)];
  return waiting.length === 0 ? ok(detail) : warning(detail, `Upgrade and start node ${listed(waiting)}.`);
}

function checkCluster(spec: ClusterSpec, survey: Survey, reported: Reports): Check[] {
  let config: ClusterConfig;
  try {
    config = headOf(survey);
  } catch (error) {
    return [{ topic: 'config', subject: 'the cluster', ...faultOf(error) }];
  }
  const reports = withAccusations(config, reported);
  const { witness, auto } = config;
  const automation = !witness
    ? warning(
        'There is no witness, so a failover on each side of a partition would split the cluster.',
        'Add one at a third site.',
      )
    : survey.records.get(WITNESS)?.rolledBack
      ? fault(WITNESS_ROLLED_BACK.detail, WITNESS_ROLLED_BACK.hint)
      : auto.failover && auto.paused
        ? warning('Automatic failover is paused.', 'Run "pilebridge auto resume" after the maintenance.')
        : ok(`There is a witness, and automatic failover is ${auto.failover ? 'on' : 'off'}.`);
  return [
    ...writeConcerns(survey, reports).map(({ quorum, detail, hint }): Check => ({
      topic: 'etcd',
      subject: describeQuorum(quorum),
      ...fault(detail, hint),
    })),
    { topic: 'versions', subject: 'the cluster', ...checkLevel(config, reports) },
    ...config.nodes
      .filter(({ name }) => reports.has(name))
      .map((node): Check => ({ topic: 'stores', subject: `node ${node.name}`, ...checkStore(config, reports, node) })),
    { topic: 'config', subject: 'the cluster file', ...checkFile(spec, config) },
    ...pilesWhere(config.piles, isInSync).map((pile): Check => ({
      topic: 'failover',
      subject: `losing pile ${pile}`,
      ...checkFailover(config, survey, reports, pile),
    })),
    ...config.piles
      .filter(({ name }) => schemeOf(config, name).needsAll)
      .map((pile): Check => ({
        topic: 'failover',
        subject: `losing a node of pile ${pile.name}`,
        ...checkArbiter(config, pile),
      })),
    ...(config.piles.length > 1 ? [{ topic: 'failover', subject: 'the cluster', ...automation } as const] : []),
  ];
}

/** Nothing while the cluster serves. In an outage this matters more than any of its causes. */
function checkService(spec: ClusterSpec, survey: Survey, reports: Reports): Check[] {
  if (committedIn(survey).length === 0 && ![...reports.values()].some(({ config }) => config)) return [];
  const { health, problems, next } = statusOf(spec, survey, reports).status;
  if (health === 'ok' || health === 'degraded') return [];
  return [
    { topic: 'service', subject: 'the cluster', ...fault(problems[0] ?? '', next ?? 'Run "pilebridge status".') },
  ];
}

/** Looks at everything that an outage would need. It changes nothing, and waits as long as a commit would. */
export async function examine(spec: ClusterSpec, quorums: EtcdQuorums): Promise<Check[]> {
  const sites = [...spec.piles, ...(spec.witness ? [{ name: WITNESS, ...spec.witness }] : [])];
  const surveying = quorums
    .survey({ timeoutMs: STEP_TIMEOUT_MS })
    .then((found) => withWitnessChecked(quorums, found, STEP_TIMEOUT_MS));
  const looked = withReports(spec, surveying, STEP_TIMEOUT_MS);
  const probes = [
    ...sites.flatMap(({ name, etcd }) =>
      etcd.map(async (endpoint): Promise<Check> => ({
        topic: 'etcd',
        subject: `${describeQuorum(name)} at ${endpoint}`,
        ...(await checkEtcdMember(spec, endpoint)),
      })),
    ),
    ...spec.piles.flatMap(({ nodes }) =>
      nodes.map(async (node): Promise<Check> => ({
        topic: 'ports',
        subject: `node ${node.name}`,
        ...(await checkPorts(spec, node, looked)),
      })),
    ),
  ];
  const [probed, [survey, reports]] = await Promise.all([Promise.all(probes), looked]);
  const ofNodes = (topic: Check['topic'], check: (report: NodeReport) => Finding): Check[] =>
    [...reports.values()].map((report) => ({ topic, subject: `node ${report.node}`, ...check(report) }));
  return [
    ...checkService(spec, survey, reports),
    ...probed,
    ...ofNodes('versions', checkVersion),
    ...ofNodes('space', checkSpace),
    ...checkCredentials(spec, reports),
    ...checkCluster(spec, withHeardConfigs(survey, reports), reports),
  ];
}
