import type { Beat } from '../controller/peers.js';
import { pagesOf } from '../copy/passes.js';
import { type BlobId, blobSize, type Channel, END } from '../disk/blob-id.js';
import type { Disk, HeldShare } from '../disk/disk.js';
import { blobBatches, type Page } from '../disk/requests.js';
import { type ClusterConfig, incarnationOf, type NodeConfig, pileOf, schemeOf } from '../distconf/config.js';
import { supersedes } from '../distconf/lineage.js';
import { mergePages } from '../groups/merge.js';
import { joinParts } from '../groups/parts.js';
import type { Interconnect } from '../interconnect/interconnect.js';
import { RESCUE_SERVICE } from '../interconnect/link.js';
import type { Bridge } from '../proxyproxy/view.js';
import { type Clock, within } from '../runtime/clock.js';
import { isFault } from '../runtime/fault.js';
import { mapLimited } from '../runtime/tasks.js';
import type { Meta } from './config-keeper.js';

const ANSWER_MS = 5000;
const NODES_AT_ONCE = 8;

/** Sound parts of blobs, with the slot of each. */
interface Parts {
  ids: BlobId[];
  slots: (number | null)[];
  data: Buffer[];
}

interface RescueService {
  read(request: { group: number; ids: BlobId[] }): Promise<Parts>;
  list(request: { group: number; channel: Channel; after: string }): Promise<Page<BlobId>>;
}

/** Reads a store past its fence, retired shares included. */
export function rescueService(disk: Disk): RescueService {
  const sharesOf = (group: number): HeldShare[] => disk.sharesOf(group).filter(({ abandoned }) => !abandoned);
  return {
    async read({ group, ids }) {
      const parts: Parts = { ids: [], slots: [], data: [] };
      for (const { slot, store } of sharesOf(group)) {
        const found = await store.get(ids.filter((id) => !parts.ids.includes(id)));
        parts.ids.push(...found.ids);
        parts.slots.push(...found.ids.map(() => slot));
        parts.data.push(...found.data);
      }
      return parts;
    },
    list({ group, channel, after }) {
      const pages = sharesOf(group).map(({ store }) => {
        const { items, next } = store.range(after || channel, channel + END);
        return { items: items.filter(({ stored }) => stored).map(({ id }) => id), next };
      });
      return Promise.resolve(mergePages(pages, String, ([id]) => id));
    },
  };
}

interface RescueParts {
  node: string;
  disk: Disk;
  config: () => ClusterConfig;
  interconnect: Interconnect<Meta, Beat>;
}

/**
 * Looks for lost blobs in every store that may be believed: a registered one that has passed its check, under this
 * node's config or an ancestor of it. A diverged store may hold other bytes under the same id.
 */
export function rescuer(clock: Clock, parts: RescueParts): Pick<Bridge, 'rescue' | 'rescueLog'> {
  const { interconnect, disk } = parts;
  const believed = (node: NodeConfig): boolean => {
    const config = parts.config();
    if (node.name === parts.node) return disk.runs.isRegistered({ ...node, incarnation: incarnationOf(node) });
    const { run, config: theirs } = interconnect.checkedHelloOf(node.name)?.meta ?? {};
    if (run?.incarnation !== incarnationOf(node) || !theirs) return false;
    // Under another redundancy its parts mean something else.
    return (
      theirs.id === config.id ||
      (supersedes(config, theirs) && theirs.generation >= (pileOf(config, node.pile).redundancySince ?? 0))
    );
  };
  const askAll = async <T>(
    ask: (call: <R>(method: string, request: object) => Promise<R>) => Promise<T>,
  ): Promise<{ pile: string; answer: T }[]> => {
    const answers = await mapLimited(parts.config().nodes.filter(believed), NODES_AT_ONCE, (node) =>
      ask(
        <R>(method: string, request: object) =>
          within(
            clock,
            ANSWER_MS,
            interconnect.call(node.name, RESCUE_SERVICE, method, request),
            `node ${node.name}`,
          ) as Promise<R>,
      ).then(
        (answer) => (believed(node) ? [{ pile: node.pile, answer }] : []),
        (error: unknown) => {
          if (isFault(error)) return [];
          throw error;
        },
      ),
    );
    return answers.flat();
  };

  return {
    async rescue(group, wanted) {
      const found = new Map<BlobId, Buffer>();
      for (const ids of blobBatches(wanted)) {
        const answers = await askAll((call) => call<Parts>('read', { group, ids }));
        for (const { name } of parts.config().piles) {
          const scheme = schemeOf(parts.config(), name);
          for (const id of ids.filter((lost) => !found.has(lost))) {
            const held = Array<Buffer | undefined>(scheme.width).fill(undefined);
            for (const { answer } of answers.filter(({ pile }) => pile === name)) {
              const index = answer.ids.indexOf(id);
              const slot = scheme.dataParts === 1 ? 0 : (answer.slots[index] ?? null);
              if (index >= 0 && slot !== null) held[slot] = answer.data[index];
            }
            const blob = joinParts(scheme, held, blobSize(id));
            if (blob) found.set(id, blob);
          }
        }
      }
      return found;
    },
    async rescueLog(group, channel) {
      const answers = await askAll(async (call) => {
        const ids: BlobId[] = [];
        for await (const { items } of pagesOf('', (after) => call<Page<BlobId>>('list', { group, channel, after })))
          ids.push(...items);
        return ids;
      });
      return [...new Set(answers.flatMap(({ answer }) => answer))].sort();
    },
  };
}
