// npm run simulate -- [--from N] [--seeds N] [--also N,N] [--jobs N] [--first-failure] [MODE] | --seed N [MODE]
// MODE is --mishaps, --holders, --sites, --snapshots or --versions, each with or without --pairs.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { simulate } from './scenario.js';

const { values } = parseArgs({
  options: {
    seed: { type: 'string' },
    from: { type: 'string', default: '1' },
    seeds: { type: 'string', default: '10000' },
    jobs: { type: 'string', default: String(availableParallelism()) },
    also: { type: 'string' },
    'first-failure': { type: 'boolean' },
    mishaps: { type: 'boolean' },
    holders: { type: 'boolean' },
    sites: { type: 'boolean' },
    snapshots: { type: 'boolean' },
    versions: { type: 'boolean' },
    pairs: { type: 'boolean' },
  },
});

if (process.send) {
  // Only a replay prints stacks.
  Error.stackTraceLimit = 0;
  process.on('message', async (seed) => {
    const { failure, ...rest } = await simulate(seed, values);
    process.send({ seed, failure: failure?.message ?? null, ...rest });
  });
} else if (values.seed) {
  const { failure } = await simulate(Number(values.seed), values, console.log);
  console.log(failure ?? 'The seed passed.');
  process.exitCode = failure ? 1 : 0;
} else {
  const totals = { seeds: 0, failed: 0, events: 0, virtualMs: 0, counts: {} };
  const seeds = [
    ...(values.also?.split(',').map(Number) ?? []),
    ...Array.from({ length: values.seeds }, (_, at) => Number(values.from) + at),
  ];
  const work = async () => {
    const worker = fork(import.meta.filename, process.argv.slice(2), {
      // Each worker has one core, so helper threads only cost.
      execArgv: [...process.execArgv, '--max-semi-space-size=16', '--single-threaded-gc', '--no-flush-bytecode'],
    });
    worker.on('exit', (code) => code && process.exit(code));
    while (seeds.length > 0 && !(values['first-failure'] && totals.failed > 0)) {
      worker.send(seeds.shift());
      const [{ seed, failure, counts, events, virtualMs }] = await once(worker, 'message');
      if (failure) console.log(`Seed ${seed}: ${failure}`);
      for (const [field, more] of Object.entries({ seeds: 1, failed: Number(failure !== null), events, virtualMs }))
        totals[field] += more;
      for (const what of Object.keys(counts)) totals.counts[what] = (totals.counts[what] ?? 0) + 1;
      if (totals.seeds % 1000 === 0) console.error(`${totals.seeds} seeds, ${totals.failed} failed`);
    }
    worker.disconnect();
  };
  await Promise.all(Array.from({ length: Number(values.jobs) }, work));
  console.log(
    `${totals.failed} of ${totals.seeds} seeds failed, in ${totals.events} events and ${(totals.virtualMs / 3_600_000).toFixed(1)} virtual hours. Seeds that reached:`,
  );
  for (const [what, count] of Object.entries(totals.counts).sort())
    console.log(`${String(count).padStart(7)}  ${what}`);
  process.exitCode = totals.failed > 0 ? 1 : 0;
}
