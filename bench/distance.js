// What 10 ms of round trip between the piles adds to a request.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { hostPort } from '../dist/runtime/transport.js';
import { median, withCluster } from './support.js';
import { alternate, rounded, row, summary, timeMs } from './table.js';

const ROUND_TRIP_MS = 10;

export async function latencyMs(request, count = 200) {
  const times = [];
  for (let index = 0; index < count; index++) times.push(await timeMs(() => request(index)));
  return median(times);
}

export default () =>
  withCluster({}, async ({ local, operator, s3, healthy }) => {
    let delayMs = 0;
    const carry = (from, to) => {
      from.on('data', (bytes) => (delayMs > 0 ? setTimeout(() => to.write(bytes), delayMs) : to.write(bytes)));
      from.on('error', () => {}).on('close', () => to.destroy());
    };
    const routes = {};
    for (const { interconnect } of operator.spec.piles.flatMap(({ nodes }) => nodes)) {
      const relay = createServer({ noDelay: true }, (near) => {
        const far = connect({ ...hostPort(interconnect), noDelay: true });
        carry(near, far);
        carry(far, near);
      });
      await once(relay.listen(0, '127.0.0.1').unref(), 'listening');
      routes[interconnect] = `127.0.0.1:${relay.address().port}`;
    }
    const { config } = local.status();
    writeFileSync(config, readFileSync(config, 'utf8').replace('routes: {}', `routes: ${JSON.stringify(routes)}`));
    for (const node of ['a1', 'b1']) await local.kill({ node }).then(() => local.start({ node }));
    await healthy();

    const body = Buffer.alloc(4096);
    for (const method of ['PUT', 'GET']) {
      const at = (oneWayMs) => () => (
        (delayMs = oneWayMs),
        latencyMs((key) => s3('a1', method, String(key), method === 'PUT' ? body : undefined))
      );
      await at(0)();
      const [far, near] = await alternate(at(ROUND_TRIP_MS / 2), at(0));
      const added = (median(far) - median(near)) / ROUND_TRIP_MS;
      row(
        `A 4 KiB ${method.toLowerCase()} with 10 ms of round trip, against without (ms)`,
        summary(far),
        summary(near),
        `${rounded(added)} round trips more`,
      );
    }
  });
