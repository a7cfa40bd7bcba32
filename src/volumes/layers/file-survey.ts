import { layerOfRow, type SurveyReply } from '../../disk/rows/requests.js';
import { isFirstLevel } from '../../distconf/level.js';
import { within } from '../../runtime/clock.js';
import { isFault } from '../../runtime/fault.js';
import type { Notifier } from '../../runtime/notifier.js';
import { startRoutine } from '../../runtime/runtime.js';
import { allFinished } from '../../runtime/tasks.js';
import { type Replica, ROW_REGIONS } from '../geometry.js';
import type { Mirror } from '../tablet/mirror.js';
import { FLAT } from './tree.js';

const SURVEY_MS = 5000;
const ANSWER_MS = 1000;

/**
 * Tells each disk of a volume its layers, so that the disk removes the files of all others, and learns what the files
 * take there. It asks again for as long as the volume changes, a disk is missing, or a file is left over.
 */
export class FileSurvey {
  /** What one copy of each layer takes. Null until the first survey, and at format level 1. */
  usedBytes: Map<number, number> | null = null;
  /** The volume's state at the last survey that left nothing to do. */
  #settled = '';
  readonly #answers = new Map<string, SurveyReply['files']>();

  constructor(
    private readonly mirror: Mirror,
    treeChanges: Notifier,
  ) {
    const round = (): Promise<void> => this.refresh();
    startRoutine(mirror.runtime, { name: "surveying a volume's files", everyMs: SURVEY_MS, on: [treeChanges], round });
  }

  async refresh(): Promise<void> {
    const { bridge, epochs, geometry, machine } = this.mirror;
    const state = [bridge.config().id, machine.version, epochs.ended, ...machine.runs.values()].join();
    if (state === this.#settled || isFirstLevel(bridge.config())) return;
    const isUnused = machine.regions.size === 0 && machine.tree === FLAT;
    const disks = new Map<string, { row: number; replica: Replica }>(
      (isUnused ? [] : geometry.sampleRows('main')).flatMap(({ row, group, replicas }) =>
        replicas.map((replica) => [`${group} ${replica.key}`, { row, replica }] as const),
      ),
    );
    const done = await allFinished([...disks].map(([name, { row, replica }]) => this.#ask(name, replica, row)));
    for (const name of this.#answers.keys()) if (!disks.has(name)) this.#answers.delete(name);
    this.usedBytes = this.#byLayer();
    this.#settled = done.every(Boolean) && epochs.open.size === 0 ? state : '';
  }

  /** Returns whether the disk has answered, and has no file left to remove. */
  async #ask(name: string, replica: Replica, row: number): Promise<boolean> {
    const { mirror } = this;
    const { tree } = mirror.machine;
    if (!mirror.isThere(replica)) return false;
    const note = tree === FLAT ? null : tree;
    try {
      const asked = mirror.call(replica, row, ({ disk }, stamp) => disk.surveyRows({ ...stamp, note }));
      const { files } = await within(mirror.runtime.clock, ANSWER_MS, asked, `node ${replica.node}`);
      const live = new Set(tree.layers.map(({ id }) => id));
      this.#answers.set(name, files);
      return files.every(([file]) => live.has(layerOfRow(file)) || layerOfRow(file) >= tree.next);
    } catch (error) {
      if (!isFault(error)) throw error;
      return false;
    }
  }

  /** Each row counts as its largest file on a holder. */
  #byLayer(): Map<number, number> {
    const rows = new Map<number, number>();
    for (const [name, files] of this.#answers) {
      const key = name.slice(name.indexOf(' ') + 1);
      for (const [row, sizeBytes] of files)
        if (this.mirror.machine.hasFile(row * ROW_REGIONS, key)) rows.set(row, Math.max(sizeBytes, rows.get(row) ?? 0));
    }
    const layers = new Map<number, number>();
    for (const [row, sizeBytes] of rows) layers.set(layerOfRow(row), (layers.get(layerOfRow(row)) ?? 0) + sizeBytes);
    return layers;
  }
}
