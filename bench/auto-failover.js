// How long writes pause when a pile fails under automatic failover, at default settings.
import { setTimeout as sleep } from 'node:timers/promises';
import { longestPauseMs, median, withCluster } from './support.js';

const RUNS = 3;

await withCluster({ witness: true, autoFailover: true, faults: true }, async ({ local, operator, s3, healthy }) => {
  const faults = {
    killed: [(pile) => local.kill({ pile }), (pile) => local.start({ pile })],
    frozen: [(pile) => local.signal({ pile }, 'SIGSTOP'), (pile) => local.signal({ pile }, 'SIGCONT')],
    'cut off': [(pile) => local.isolate(pile), () => local.isolate(null)],
    'cut off from the witness too': [(pile) => local.isolate(pile, true), () => local.isolate(null)],
  };
  const rows = [];
  for (const [fault, [cause, mend]] of Object.entries(faults)) {
    // While both piles reach the witness, the primary wins.
    for (const pile of fault === 'cut off' ? ['b'] : ['a', 'b']) {
      const runs = [];
      for (let run = 0; run < RUNS; run++) {
        // The writer's own pause is what is waited for.
        runs.push(
          await longestPauseMs(
            s3,
            pile === 'a' ? 'b1' : 'a1',
            () => cause(pile),
            () => sleep(500, true),
          ),
        );
        await mend(pile);
        await operator.change({ kind: 'rejoin', pile });
        await operator.change({ kind: 'switchover', newPrimary: 'a' });
        await healthy();
      }
      const pauses = runs.map(({ longestMs }) => Math.round(longestMs));
      const detections = (median(pauses) / operator.spec.settings.detectionTime).toFixed(2);
      rows.push({
        fault: `${pile === 'a' ? 'primary' : 'standby'} ${fault}`,
        medianMs: median(pauses),
        longestMs: Math.max(...pauses),
        detections,
        failed: runs.reduce((total, { failed }) => total + failed, 0),
      });
    }
  }
  console.table(rows);
});
