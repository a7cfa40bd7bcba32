import { Fault } from '../../runtime/fault.js';
import { chunksOf, inLayer, layerOf, type Span } from '../geometry.js';
import type { VolumeMachine } from '../tablet/machine.js';
import { layerOfSnapshot, parentOf, pathFrom } from './tree.js';

const MAX_KNOWN = 4096;

/** A snapshot's id, or nothing for the volume as it is now. */
export type Version = string | undefined;

/** The layers that have one region of a version, the top first. */
export interface Chain {
  /** Chains of the same layers share one list. */
  layers: number[];
  /** The region's number in each of them. */
  regions: number[];
  /** The replicas that hold all of those. */
  holders: string[];
}

interface Looked {
  path: number[];
  chains: Map<number, Chain>;
}

/**
 * Says which layers a read goes through, and which one a write goes to. The answer holds for as long as the caller has
 * the interval lock on its span.
 */
export class Chains {
  /** The chunks of this region before `chunk` are durably empty, as a merge has moved them to the layer beneath. */
  moved = { region: -1, chunk: 0 };
  #known = { under: -1, count: 0, versions: new Map<Version, Looked>(), lists: new Map<string, number[]>() };

  constructor(private readonly machine: VolumeMachine) {}

  /** A version's layers, the top first. Throws DELETED if there is no such snapshot. */
  pathOf(version: Version): number[] {
    return this.#look(version).path;
  }

  /** `region` is counted as in the base. */
  of(version: Version, region: number): Chain {
    const { path, chains } = this.#look(version);
    const known = chains.get(region);
    if (known) return known;
    const regions = path.map((layer) => inLayer(layer, region)).filter((one) => this.machine.regions.has(one));
    const [first = [], ...others] = new Set(regions.map((one) => this.machine.regions.get(one)?.holders ?? []));
    const holders = first.filter((key) => others.every((keys) => keys.includes(key)));
    const own = regions.map(layerOf);
    const layers = this.#known.lists.get(own.join()) ?? own;
    const chain = { layers, regions, holders };
    this.#known.lists.set(own.join(), layers);
    chains.set(region, chain);
    this.#known.count += 1;
    return chain;
  }

  /**
   * The span, in the layer that takes a write to it. While the top is being merged, that is the layer beneath wherever
   * the top has been emptied. Otherwise the merge would never end under load.
   */
  target(span: Span): Span {
    const { tree, regions } = this.machine;
    if (tree.top === 0) return span;
    const inTop = { region: inLayer(tree.top, span.region), extent: span.extent };
    if (!tree.merging.includes(tree.top)) return inTop;
    const isMoved = this.moved.region === inTop.region && chunksOf(span).every((chunk) => chunk < this.moved.chunk);
    if (regions.has(inTop.region) && !isMoved) return inTop;
    return { region: inLayer(parentOf(tree, tree.top) ?? 0, span.region), extent: span.extent };
  }

  /** For a client's change of a `target`. One that begins among the moved chunks has them moved again. */
  changing(target: Span): void {
    if (target.region === this.moved.region) this.moved.chunk = Math.min(this.moved.chunk, ...chunksOf(target));
  }

  #look(version: Version): Looked {
    const { tree, version: under } = this.machine;
    if (this.#known.under !== under || this.#known.count > MAX_KNOWN)
      this.#known = { under, count: 0, versions: new Map(), lists: new Map() };
    const known = this.#known.versions.get(version);
    if (known) return known;
    const top = version === undefined ? tree.top : layerOfSnapshot(tree, version)?.id;
    if (top === undefined) throw new Fault('DELETED', 'the snapshot has been deleted');
    const looked = { path: pathFrom(tree, top), chains: new Map<number, Chain>() };
    this.#known.versions.set(version, looked);
    return looked;
  }
}
