import type { Tally } from '../../copy/copy-job.js';
import { blobChannelIndex, type BlobId, describeBlob, LOG_CHANNEL } from '../../disk/blob-id.js';
import { blobBatches, type Verdict } from '../../disk/requests.js';
import { listed } from '../../runtime/text.js';
import type { CallContext, Holding } from '../tablet.js';
import type { Losses } from './losses.js';

export type Mismatches = Pick<Tally, 'faults' | 'mended' | 'named'>;

/** What the copy machine asks of every kind of tablet. The first release knows none of these calls. */
export interface InspectionApi {
  /** Names what is lost with blobs that no store has, such as `key "a"`. Blobs that nothing needs are left out. */
  explain(request: { ids: BlobId[] }, context: CallContext): Promise<string[]>;
  /**
   * Checks that every pile has the blobs that the tablet's state refers to, a page at a time. The first call has a null
   * `after`, and the last gives a null `next`.
   */
  inspect(
    request: { after: string | null; repair: boolean },
    context: CallContext,
  ): Promise<{ mismatches: Mismatches; next: string | null }>;
  /** For blobs that one pile keeps and another calls garbage: finds those that the tablet has dropped. */
  arbitrate(request: { ids: BlobId[]; repair: boolean }, context: CallContext): Promise<Mismatches>;
}

/** The blobs that some piles keep. */
async function keptOf(losses: Losses, ids: BlobId[]): Promise<{ id: BlobId; piles: string[] }[]> {
  return [...(await losses.verdictsOn(ids))]
    .map(([id, of]) => ({ id, piles: of.filter(([, { keep }]) => keep).map(([pile]) => pile) }))
    .filter(({ piles }) => piles.length > 0);
}

/**
 * The piles that lack a needed blob. None if some pile has the blob's Keep and none calls it garbage, since
 * `GroupVerify` then reports them itself.
 */
function lackingIn(verdicts: [string, Verdict][]): string[] {
  const shows = verdicts.some(([, { keep }]) => keep) && verdicts.every(([, { doomed }]) => !doomed);
  return shows ? [] : verdicts.filter(([, { stored, doomed }]) => doomed || !stored).map(([pile]) => pile);
}

async function inspectLog(losses: Losses, repair: boolean, { deadline }: CallContext): Promise<Mismatches> {
  const { tail, checkpoint } = losses.state;
  const verdicts = await losses.verdictsOn([...(checkpoint?.parts ?? []), ...tail]);
  // An entry that only some piles lack is left to `GroupVerify`, which infers it from the entry after it.
  const piles = [...verdicts]
    .filter(([id]) => losses.isOfLog(id))
    .filter(([, of]) => of.some(([, { doomed }]) => doomed) || of.every(([, { stored }]) => !stored))
    .flatMap(([, of]) => lackingIn(of));
  if (piles.length === 0) return { faults: 0, mended: 0, named: [] };
  if (repair) await losses.replaceLog(deadline);
  return {
    faults: 1,
    mended: Number(repair),
    named: [`a part of the log is missing in pile ${listed([...new Set(piles)])}`],
  };
}

async function inspectHoldings(losses: Losses, holdings: Holding[], repair: boolean): Promise<Mismatches> {
  const mismatches: Mismatches = { faults: 0, mended: 0, named: [] };
  const verdicts = await losses.verdictsOn(holdings.flatMap(({ blobs }) => blobs));
  for (const holding of holdings) {
    const ids = holding.blobs.filter((id) => lackingIn(verdicts.get(id) ?? []).length > 0);
    // A blob that the state still refers to was needed all along, so no collect explains its absence.
    if (ids.length === 0 || !(await holding.isHeld())) continue;
    const piles = new Set(ids.flatMap((id) => lackingIn(verdicts.get(id) ?? [])));
    const isLost = ids.some((id) => verdicts.get(id)?.every(([, { stored }]) => !stored));
    let [found, mended] = [true, repair || isLost];
    for (const batch of mended ? blobBatches(ids) : []) {
      const outcome = await losses.recover(new Map(batch.map((id) => [id, holding])));
      found &&= outcome.found.size === batch.length;
      mended &&= found && outcome.stored;
    }
    mismatches.faults += 1;
    mismatches.mended += Number(mended);
    const name = holding.name ?? '';
    mismatches.named.push(
      found ? `${name} is missing, or counts as garbage, in pile ${listed([...piles])}` : `${name} is lost`,
    );
  }
  return mismatches;
}

export function inspectionOf(losses: Losses): InspectionApi {
  const { state } = losses;
  return {
    explain: ({ ids }, { deadline }) => losses.explain(ids, deadline),
    async inspect({ after, repair }, call) {
      if (after === null) return { mismatches: await inspectLog(losses, repair, call), next: '' };
      const { holdings, next } = await losses.holdings.page(after);
      const named = holdings.filter(({ name, opaque }) => name !== null && !opaque);
      return { mismatches: await inspectHoldings(losses, named, repair), next };
    },
    async arbitrate({ ids, repair }) {
      const disputed = (
        await keptOf(
          losses,
          ids.filter((id) => blobChannelIndex(id) !== LOG_CHANNEL),
        )
      ).map(({ id }) => id);
      // A flag that is not confirmed may still be on its way to some pile.
      const underWay = new Set(state.unconfirmed.flatMap(({ keep, doNotKeep }) => [...keep, ...doNotKeep]));
      const settled = disputed.filter((id) => !underWay.has(id) && !losses.isOfLog(id));
      const held = await losses.holdersOf(settled);
      const kept = await keptOf(
        losses,
        settled.filter((id) => !held.has(id)),
      );
      if (repair) await losses.discard(kept.map(({ id }) => id));
      return {
        faults: kept.length,
        mended: repair ? kept.length : 0,
        named: kept.map(({ id, piles }) => `blob ${describeBlob(id)} is garbage, yet kept in pile ${listed(piles)}`),
      };
    },
  };
}
