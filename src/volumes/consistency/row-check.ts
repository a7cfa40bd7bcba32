import { within } from '../../runtime/clock.js';
import { isFault } from '../../runtime/fault.js';
import { startRoutine } from '../../runtime/runtime.js';
import { allFinished } from '../../runtime/tasks.js';
import { ROW_REGIONS, rowOf } from '../geometry.js';
import type { Mirror } from '../tablet/mirror.js';

const CHECK_MS = 5000;

/**
 * Asks the holders whether they still have their rows' files, since no client may ever read from the one that does not.
 * The mirror takes a holder that has lost its file out of the log, and a catch-up then fills it. Each round asks about
 * one row, and about all rows in turn once a store has restarted or the config has changed.
 */
export function startRowCheck(mirror: Mirror): void {
  const { runtime, machine, bridge } = mirror;
  let known = { version: 0, rows: [] as number[] };
  let [turn, owed, circumstances] = [0, 0, ''];

  const ask = (row: number): Promise<unknown> =>
    allFinished(
      mirror.geometry
        .row(row, 'bulk')
        .replicas.filter((replica) => mirror.isThere(replica) && machine.hasFile(row * ROW_REGIONS, replica.key))
        .map((replica) => {
          const asked = mirror.call(replica, row, ({ disk }, stamp) => disk.mapRow({ ...stamp, extent: [0, 0] }));
          return within(runtime.clock, CHECK_MS, asked, `node ${replica.node}`).catch((error: unknown) => {
            if (!isFault(error)) throw error;
          });
        }),
    );

  startRoutine(runtime, {
    name: "looking for volumes' lost files",
    everyMs: CHECK_MS,
    async round() {
      if (known.version !== machine.version)
        known = { version: machine.version, rows: [...new Set([...machine.regions.keys()].map(rowOf))] };
      do {
        const row = known.rows[turn++ % known.rows.length];
        if (row === undefined) return;
        await ask(row);
        const now = [bridge.config().id, ...machine.runs.values()].join();
        owed = now === circumstances ? owed - 1 : known.rows.length;
        circumstances = now;
      } while (owed > 0 && !runtime.signal.aborted);
    },
  });
}
