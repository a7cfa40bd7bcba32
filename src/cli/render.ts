import type { Check } from '../operator/doctor.js';
import type { Status } from '../operator/status.js';
import type { Transferred } from '../operator/transfer.js';
import { describeAuto, describeLink, syncLine } from '../operator/words.js';
import type { Pile } from '../piles/states.js';
import { counted } from '../runtime/text.js';
import { formatBytes } from '../runtime/units.js';

export function stateLines({ piles, generation }: { piles: Pile[]; generation: number }): string[] {
  return [...piles.map(({ name, state }) => `Pile ${name}: ${state}`), `Generation: ${generation}`];
}

export function statusLines({ health, generation, piles, links, witness, auto, problems, next }: Status): string[] {
  return [
    `Health: ${health}`,
    `Generation: ${generation}`,
    ...piles.flatMap(({ name, state, reachable, submode, sync, nodes }) => [
      `Pile ${name}: ${state}${submode ? `, ${sync ? syncLine(sync) : submode}` : ''}, etcd ${reachable ? 'up' : 'DOWN'}`,
      ...nodes.map(
        (node) =>
          `  ${node.name}: ${node.up ? `up, ${formatBytes(node.usedBytes ?? 0)} used, ${counted(node.tablets.length, 'tablet')}` : 'DOWN'}${node.controller ? ', controller' : ''}`,
      ),
    ]),
    ...links.map((link) => `Link ${link.piles.join(' - ')}: ${describeLink(link)}`),
    ...(witness ? [`Witness: ${witness.reachable ? 'up' : 'DOWN'}`, `Automatic failover: ${describeAuto(auto)}`] : []),
    ...problems.map((problem) => `Problem: ${problem}`),
    ...(next ? [`Next: ${next}`] : []),
  ];
}

export function transferLines(verb: string, { objects, bytes, skipped }: Transferred): string[] {
  return [...skipped.map((why) => `Skipped ${why}`), `${verb} ${counted(objects, 'object')}, ${formatBytes(bytes)}.`];
}

export function checkLines(checks: Check[]): string[] {
  return checks.flatMap(({ topic, subject, result, detail, hint }) => [
    `${(result === 'ok' ? result : result.toUpperCase()).padEnd(7)} ${topic}, ${subject}: ${detail}`,
    ...(hint ? [`        ${hint}`] : []),
  ]);
}
