import { BLOCK_BYTES, type Extent, LAYER_ROWS, ROW_BYTES } from '../disk/rows/requests.js';
import type { Member } from '../groups/members.js';
import type { Lane } from '../interconnect/rpc.js';
import { type Bridge, followView, type Side, takesData, type View } from '../proxyproxy/view.js';
import { required } from '../runtime/errors.js';
import { GiB, MiB } from '../runtime/units.js';

export const MAX_VOLUME_BYTES = 64 * 1024 * GiB;
/** The unit that the volume's log opens, seals and lists holders for. Part of the log's format. */
export const REGION_BYTES = 64 * MiB;
/** The unit that the tablet remembers as missed or in doubt, and the most that one write may hold. */
export const CHUNK_BYTES = MiB;
export const CHUNK_BLOCKS = CHUNK_BYTES / BLOCK_BYTES;
export const REGION_CHUNKS = REGION_BYTES / CHUNK_BYTES;
export const ROW_REGIONS = ROW_BYTES / REGION_BYTES;
const LAYER_REGIONS = LAYER_ROWS * ROW_REGIONS;
const REPLICAS = 3;

/** Bytes of a volume. */
export interface Range {
  offset: number;
  length: number;
}

/** Whole blocks of one region. `extent` is counted from the start of its row. */
export interface Span {
  region: number;
  extent: Extent;
}

export const rowOf = (region: number): number => Math.floor(region / ROW_REGIONS);
export const offsetOf = (row: number, block: number): number => (row % LAYER_ROWS) * ROW_BYTES + block * BLOCK_BYTES;

// Each layer has regions and rows of its own, which are numbered on from those of the layer with the id before.
export const layerOf = (region: number): number => Math.floor(region / LAYER_REGIONS);
/** The region at the same offset in another layer. */
export const inLayer = (layer: number, region: number): number => layer * LAYER_REGIONS + (region % LAYER_REGIONS);
const firstBlockOf = (region: number): number => ((region % ROW_REGIONS) * REGION_BYTES) / BLOCK_BYTES;

export const wholeOf = (region: number): Range => ({ offset: inLayer(0, region) * REGION_BYTES, length: REGION_BYTES });

export function spanOf(offset: number, length: number): Span {
  const first = Math.floor((offset % ROW_BYTES) / BLOCK_BYTES);
  return {
    region: Math.floor(offset / REGION_BYTES),
    extent: [first, Math.ceil(((offset % ROW_BYTES) + length) / BLOCK_BYTES) - first],
  };
}

export function chunkSpan(region: number, chunk = 0, count = REGION_CHUNKS): Span {
  return { region, extent: [firstBlockOf(region) + chunk * CHUNK_BLOCKS, count * CHUNK_BLOCKS] };
}

/** Whether two spans share an offset, in whichever layers. */
export function overlap(left: Span, right: Span): boolean {
  return (
    (left.region - right.region) % LAYER_REGIONS === 0 &&
    left.extent[0] < right.extent[0] + right.extent[1] &&
    right.extent[0] < left.extent[0] + left.extent[1]
  );
}

export const regionsOf = (spans: Span[]): number[] => [...new Set(spans.map(({ region }) => region))];

export function byRow(regions: number[]): number[][] {
  const rows = new Map<number, number[]>();
  for (const region of regions) rows.set(rowOf(region), [...(rows.get(rowOf(region)) ?? []), region]);
  return [...rows.values()];
}

/** Counted from the start of the region. */
export function chunksOf({ region, extent: [block, count] }: Span): number[] {
  const first = Math.floor((block - firstBlockOf(region)) / CHUNK_BLOCKS);
  const end = Math.ceil((block - firstBlockOf(region) + count) / CHUNK_BLOCKS);
  return Array.from({ length: end - first }, (_, index) => first + index);
}

export interface Replica extends Member {
  /** The replica's store and share. The log names replicas by this key, so a new store or share holds nothing. */
  key: string;
  store: string;
  side: Side;
}

/** So many of these replicas must have a write. */
interface ReplicaQuorum {
  replicas: Replica[];
  need: number;
  /** The replicas are being filled. They need not have enough yet, but must never fall short again once they do. */
  filling: boolean;
}

/** A row's replicas in one pile that takes writes. */
export interface RowSide {
  side: Side;
  replicas: Replica[];
  /** Those that are not the target of a move. */
  present: Replica[];
  quorums: ReplicaQuorum[];
}

export interface Row {
  row: number;
  group: number;
  view: View;
  /** The own pile first. */
  sides: RowSide[];
  replicas: Replica[];
}

/**
 * Rows go round the volume's groups, and round the disks of a group that has more than they need. All layers of a row
 * lie on the same disks.
 */
export class Geometry {
  readonly #views = new Map<string, () => View>();
  readonly #rows = new WeakMap<View, RowSide[][]>();

  constructor(
    private readonly bridge: Bridge,
    private readonly groups: number[],
  ) {}

  row(row: number, lane: Lane = 'main'): Row {
    const place = row % LAYER_ROWS;
    const group = required(this.groups[place % this.groups.length], 'group');
    const follow = this.#views.get(lane + String(group)) ?? followView(this.bridge, group, lane);
    this.#views.set(lane + String(group), follow);
    const view = follow();
    const turns =
      this.#rows.get(view) ??
      [0, 1].map((turn) => [...view.inSync, ...view.syncing.filter(takesData)].map((side) => sideOf(view, side, turn)));
    this.#rows.set(view, turns);
    const sides = required(turns[Math.floor(place / this.groups.length) % 2], 'replicas');
    return { row, group, view, sides, replicas: sides.flatMap(({ replicas }) => replicas) };
  }

  /** Rows that between them have every replica of the volume. */
  sampleRows(lane: Lane): Row[] {
    return Array.from({ length: 2 * this.groups.length }, (_, row) => this.row(row, lane));
  }
}

function sideOf({ config }: View, side: Side, turn: number): RowSide {
  const { width } = side.scheme;
  const replicas = side.disks
    .filter(({ slot }) => (slot + turn * REPLICAS) % width < REPLICAS)
    .map((member): Replica => {
      const store = config.nodes.find(({ name }) => name === member.node)?.storeId ?? '';
      return { ...member, store, key: `${store}/${member.since}`, side };
    });
  const present = replicas.filter(({ isSuccessor }) => !isSuccessor);
  const filling = side.submode !== null;
  if (side.scheme.needsAll) return { side, replicas, present, quorums: quorumsOfAll(side, replicas, filling) };
  const coming = present.map((replica) => replicas.findLast(({ slot }) => slot === replica.slot) ?? replica);
  const need = width === 1 ? 1 : REPLICAS - 1;
  const quorums = [
    { replicas: present, need, filling },
    { replicas: coming, need, filling: true },
  ];
  return { side, replicas, present, quorums };
}

/** Only a replica whose disk is blank may miss a write, so that the config says which disk has everything. */
function quorumsOfAll({ layout }: Side, replicas: Replica[], filling: boolean): ReplicaQuorum[] {
  const counted = replicas.filter(({ state }) => state !== 'blank');
  return [
    { replicas: counted, need: 1, filling },
    ...[...counted, ...replicas.filter(({ isSuccessor }) => isSuccessor)].map((replica) => ({
      replicas: [replica],
      need: 1,
      filling: filling || replica.isSuccessor || layout.disks[replica.slot]?.fill !== undefined,
    })),
  ];
}

/**
 * Whether a pile still has enough holders of a region if only those that pass `kept` remain. `holders` is null for a
 * new region.
 */
export function keepsQuorum({ quorums }: RowSide, holders: string[] | null, kept: (key: string) => boolean): boolean {
  const holds = (key: string): boolean => holders?.includes(key) ?? true;
  return quorums.every(({ replicas, need, filling }) => {
    const enough = (test: (key: string) => boolean): boolean => replicas.filter(({ key }) => test(key)).length >= need;
    return enough((key) => holds(key) && kept(key)) || (filling && !enough(holds));
  });
}

export function rangesOverlap(left: Range, right: Range): boolean {
  return left.offset < right.offset + right.length && right.offset < left.offset + left.length;
}

/** Cuts a range at the multiples of `unit`. */
export function pieces(offset: number, length: number, unit: number): Range[] {
  const all = [];
  for (let at = offset, end = offset + length; at < end;) {
    const piece = { offset: at, length: Math.min(end, (Math.floor(at / unit) + 1) * unit) - at };
    at += piece.length;
    all.push(piece);
  }
  return all;
}
