import { type Channel, ORIGIN, type Position } from './blob-id.js';
import type { Barrier, CollectOrder } from './requests.js';

/** One channel on one disk: its barriers, and which collects it has had. The functions here are how it may change. */
export interface ChannelState {
  channel: Channel;
  /** The barriers that are in force. */
  soft: Position;
  hard: Position;
  /** The disk has every Keep of the collects up to this number. */
  through: Position;
  /** The latest unbroken run of collects beyond a gap. */
  run: { previous: Position; number: Position } | null;
  /** The highest soft barrier that the disk was sent, which a gap may hold back. */
  offered: { soft: Position; number: Position };
}

export const higher = <T extends string>(left: T, right: T): T => (left > right ? left : right);

export function newChannel(channel: Channel): ChannelState {
  return { channel, soft: ORIGIN, hard: ORIGIN, through: ORIGIN, run: null, offered: { soft: ORIGIN, number: ORIGIN } };
}

function settled(state: ChannelState): ChannelState {
  const { run, offered } = state;
  const joined = run !== null && run.previous <= state.through;
  const through = joined ? higher(state.through, run.number) : state.through;
  return {
    ...state,
    through,
    run: joined ? null : run,
    // `through` must be exactly the barrier's collect, not past it: flags that are sent again after a failure may have
    // the barrier's Keeps on a later page.
    soft: offered.number === through ? higher(state.soft, offered.soft) : state.soft,
  };
}

export function afterFlags(state: ChannelState, { previous, number }: CollectOrder, vouched: boolean): ChannelState {
  const { through, run } = state;
  if (vouched || previous <= through) return settled({ ...state, through: higher(through, number) });
  if (run && number <= run.number) return state;
  return {
    ...state,
    run: { previous: run && previous <= run.number && run.previous < previous ? run.previous : previous, number },
  };
}

export function afterBarrier(
  state: ChannelState,
  { soft, hard, number = ORIGIN }: Barrier,
  vouched: boolean,
): ChannelState {
  const through = vouched ? higher(state.through, number) : state.through;
  return settled({
    ...state,
    through,
    soft: vouched || number === ORIGIN || number === through ? higher(state.soft, soft) : state.soft,
    hard: higher(state.hard, hard),
    offered: { soft: higher(state.offered.soft, soft), number: higher(state.offered.number, number) },
  });
}

export function barrierOf({ channel, soft, hard, offered }: ChannelState): Barrier {
  return { channel, hard, ...offered, waiting: offered.soft > soft };
}
