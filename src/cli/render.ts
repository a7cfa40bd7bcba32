import type { SyncReport } from '../controller/syncs.js';
import type { Status } from '../operator/status.js';
import type { Transferred } from '../operator/transfer.js';
import type { Pile } from '../piles/states.js';
import { counted } from '../runtime/text.js';
import { formatBytes } from '../runtime/units.js';

const BAR_WIDTH = 20;

export function stateLines({ piles, generation }: { piles: Pile[]; generation: number }): string[] {
  return [...piles.map(({ name, state }) => `Pile ${name}: ${state}`), `Generation: ${generation}`];
}

export function syncLine({ submode, copiedBytes, totalBytes, stall }: SyncReport): string {
  const filled = totalBytes === 0 ? 0 : Math.floor((BAR_WIDTH * copiedBytes) / totalBytes);
  const bar = ` [${'#'.repeat(filled).padEnd(BAR_WIDTH, '.')}] ${formatBytes(copiedBytes)} of ${formatBytes(totalBytes)}`;
  return `${submode}${totalBytes > 0 ? bar : ''}${stall ? ` (waiting: ${stall})` : ''}`;
}

export function statusLines({ health, generation, piles, problems, next }: Status): string[] {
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
    ...problems.map((problem) => `Problem: ${problem}`),
    ...(next ? [`Next: ${next}`] : []),
  ];
}

export function transferLines(verb: string, { objects, bytes, skipped }: Transferred): string[] {
  return [...skipped.map((why) => `Skipped ${why}`), `${verb} ${counted(objects, 'object')}, ${formatBytes(bytes)}.`];
}
