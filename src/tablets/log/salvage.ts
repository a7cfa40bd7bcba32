import {
  blobCookie,
  type BlobId,
  blobPosition,
  blobSize,
  LOG_CHANNEL,
  ORIGIN,
  type Position,
} from '../../disk/blob-id.js';
import type { Actor } from '../../disk/requests.js';
import type { Clock } from '../../runtime/clock.js';
import { pipelined } from '../../runtime/tasks.js';
import type { Machine } from '../tablet.js';
import type { Channels } from './channels.js';
import { decodePart, type LogEntry, predecessorOf, type Checkpoint } from './entry.js';
import { Listed } from './listed.js';
import { PARTS_IN_FLIGHT } from './recovery.js';
import { isRequestRows } from './request-table.js';
import type { TabletState } from './state.js';
import { inSlices, type StoredEntry, StoredLog } from './stored-log.js';

/** Bounds the search for a checkpoint whose entry is lost. An entry brings at most 512 blobs. */
const MAX_STRAYS = 2048;
/** Those, and the parts of the largest checkpoint. */
const MAX_CANDIDATES = 65_536;

/** What reading past the holes of a log has found. */
export interface Findings<Command, Result> {
  /** Each run of lost entries, as the commands on either side of it. */
  holes: { before: Command | undefined; after: Command | undefined }[];
  /** Each lost part of the checkpoint, as the rows on either side of it. */
  lostParts: { before: unknown[]; after: unknown[] }[];
  /** The commands after the first loss, which may have had other results at their time. */
  later: [command: Command, result: Result | undefined][];
  /** A salvager marks here which blobs it needs. All others are freed. */
  listed: Listed;
  channels: Channels;
}

/** What one kind of tablet does about a damaged log. */
export interface Salvager<Command, Result, M> {
  /** False if a command would do harm without those before it. The later ones are then only listed. */
  replaysPastLoss: boolean;
  /** Makes the state fit what the disks hold, and says in sentences what may be lost. */
  mend(machine: M, findings: Findings<Command, Result>, actor: NonNullable<Actor>): Promise<string[]>;
}

/** Follows the log back as a start does, and past each hole goes on from the entry below it. Null stands for a hole. */
async function chainOf(
  log: StoredLog,
  cut: Position,
): Promise<{ chain: (StoredEntry | null)[]; checkpoint?: Checkpoint }> {
  const positions = await log.positions();
  const chain: (StoredEntry | null)[] = [];
  let checkpoint: Checkpoint | undefined;
  // If nothing is left in the piles in sync, an older end from another store is the best there is.
  let at = log.head === ORIGIN ? (positions.at(-1) ?? ORIGIN) : log.head;
  if (log.head === ORIGIN) chain.push(null);
  while (at > (checkpoint?.position ?? cut)) {
    const link = await log.entryAt(at);
    if (link || chain.at(-1) !== null) chain.push(link ?? null);
    checkpoint ??= link?.entry.snapshot;
    const lost = at;
    at = link ? predecessorOf(at, link.entry) : (positions.findLast((position) => position < lost) ?? ORIGIN);
  }
  return { chain: chain.reverse(), ...(checkpoint && { checkpoint }) };
}

/**
 * Finds the parts of a checkpoint whose entry is lost. The parts were written after all blobs that the checkpoint
 * includes, and the log names the blobs that came later. So the parts are the newest kept blobs that no entry names.
 */
async function findParts(
  channels: Channels,
  actor: Actor,
  chain: (StoredEntry | null)[],
  listed: Listed,
): Promise<{ parts: BlobId[]; whole: boolean }> {
  const named = new Set(chain.flatMap((link) => link?.entry.commands.map(([, blob]) => blob) ?? []));
  const newest = (ids: BlobId[]): BlobId[] =>
    ids.sort((left, right) => (blobPosition(left) < blobPosition(right) ? 1 : -1)).slice(0, MAX_CANDIDATES);
  let strays: BlobId[] = [];
  // A part is alone in its step.
  for (const id of listed.idsWhere((facts) => facts.keep && blobCookie(facts.id) === 0 && !named.has(facts.id)))
    if (strays.push(id) > 2 * MAX_CANDIDATES) strays = newest(strays);
  const parts: BlobId[] = [];
  let others = 0;
  for (const id of newest(strays)) {
    const bytes = (await channels.seek([id], actor)).get(id);
    const rows = bytes && decodePart(bytes);
    // A blob that cannot be read is taken for a part. The lost entry's own blobs may lie between the parts.
    if (rows ?? !bytes) parts.unshift(id);
    else if (++others === MAX_STRAYS) break;
    if (rows && isRequestRows(rows[0])) return { parts, whole: true };
  }
  return { parts, whole: false };
}

/** Builds a state from all that can be read of a log and its checkpoint. It writes nothing. */
export async function readPastLosses<Command, Result>(
  clock: Clock,
  channels: Channels,
  actor: NonNullable<Actor>,
  state: TabletState<Command, Result, Machine<Command, Result>>,
  replaysPastLoss: boolean,
): Promise<Findings<Command, Result>> {
  const log = await StoredLog.read(clock, channels, actor, ORIGIN);
  const { hard: cut } = await channels.group(LOG_CHANNEL).barrierOf(channels.name(LOG_CHANNEL));
  const { chain, checkpoint } = await chainOf(log, cut);
  const findings: Findings<Command, Result> = {
    holes: [],
    lostParts: [],
    later: [],
    listed: await Listed.read(channels, actor),
    channels,
  };

  const { parts, whole } =
    checkpoint || cut === ORIGIN
      ? { parts: checkpoint?.parts ?? [], whole: true }
      : await findParts(channels, actor, chain, findings.listed);
  let before: unknown[] = [];
  let open: Findings<Command, Result>['lostParts'][number] | null = whole ? null : { before, after: [] };
  if (open) findings.lostParts.push(open);
  for await (const rows of pipelined(parts, PARTS_IN_FLIGHT, (id) => log.part(id))) {
    if (!rows) {
      if (!open) findings.lostParts.push((open = { before, after: [] }));
      state.machine.skipRows?.();
      continue;
    }
    if (open) open.after = rows;
    for (const row of rows) state.restoreRow(row);
    [before, open] = [rows, null];
  }

  let last: Command | undefined;
  await inSlices(
    clock,
    chain,
    (link) => (link ? blobSize(link.id) : 0),
    (link) => {
      if (!link) {
        findings.holes.push({ before: last, after: undefined });
        return;
      }
      const entry = link.entry as LogEntry<Command>;
      const isLater = findings.holes.length + findings.lostParts.length > 0;
      const results = isLater && !replaysPastLoss ? [] : state.apply(link.id, entry);
      for (const [index, [command]] of entry.commands.entries()) {
        for (const hole of findings.holes) hole.after ??= command;
        if (isLater) findings.later.push([command, results[index]]);
        last = command;
      }
    },
  );
  return findings;
}
