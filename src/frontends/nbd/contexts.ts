import type { Description, Device } from './export.js';
import { ALLOCATION_CONTEXT, DIRTY, HOLE_OF_ZEROS, pack } from './protocol.js';

/** QEMU's name for changed blocks. What follows it is the name of the snapshot to compare with. */
const BITMAP = 'qemu:dirty-bitmap:';
/** Each costs a look at the replicas in every block status. Further queries are ignored, as the protocol allows. */
const MAX_CHOSEN = 8;

/** A metadata context that a client has chosen. */
export interface Context {
  id: number;
  name: string;
  /** For changed blocks: the other snapshot's id. */
  since?: string;
}

function find({ others }: Description, name: string, id: number): Context[] {
  if (name === ALLOCATION_CONTEXT.name) return [ALLOCATION_CONTEXT];
  const since = name.startsWith(BITMAP) ? others?.get(name.slice(BITMAP.length))?.id : undefined;
  return since === undefined ? [] : [{ id, name, since }];
}

export function chooseContexts(description: Description, queries: string[]): Context[] {
  return [...new Set(queries)]
    .flatMap((query, index) => find(description, query, ALLOCATION_CONTEXT.id + 1 + index))
    .slice(0, MAX_CHOSEN);
}

/** No query lists all, and a query may be a namespace. Those list only the bitmaps against older snapshots. */
export function listContexts(description: Description, queries: string[]): string[] {
  const older = [...(description.others ?? [])].flatMap(([name, other]) => (other.older ? BITMAP + name : []));
  const all = [ALLOCATION_CONTEXT.name, ...older];
  const matching = (query: string): string[] =>
    ['base:', 'qemu:', BITMAP].includes(query)
      ? all.filter((name) => name.startsWith(query))
      : find(description, query, 0).map(({ name }) => name);
  return queries.length === 0 ? all : [...new Set(queries.flatMap(matching))];
}

/** The payload of one context's reply to a block status. */
export async function statusIn(
  { id, since }: Context,
  device: Device,
  { offset, length, onlyOne }: { offset: number; length: number; onlyOne: boolean },
): Promise<Buffer[]> {
  const ranges = (await device.map(offset, length, since)).slice(0, onlyOne ? 1 : undefined);
  const [ofHole, ofData] = since === undefined ? [HOLE_OF_ZEROS, 0] : [0, DIRTY];
  return [
    pack([4, id]),
    Buffer.concat(ranges.map((range) => pack([4, range.length], [4, range.hole ? ofHole : ofData]))),
  ];
}
