import { Fault, isFault } from '../../runtime/fault.js';
import type { CallContext } from '../../tablets/tablet.js';
import { isAfter, type Mark } from '../mark.js';
import { type Claim, type ClaimRefusal, type HoldCommand, type Holds, refusalOf } from './holds.js';
import type { Mirror } from './mirror.js';

/** What a holder's connection sends with each read and flush. */
export interface HolderTag {
  session: string;
  /** The client knows the fate of the writes up to this mark. */
  known: Mark;
  /** The client keeps its unflushed writes, and mends a loss on its next connection. So it must never see one. */
  replays: boolean;
}

export type Taken =
  | { refusal: ClaimRefusal; holder: string | null; pile: string }
  | {
      refusal: null;
      /** From the holder's earlier sessions. */
      known: Mark;
      /** Whether writes after `known` may have been lost. */
      lost: boolean;
      mark: Mark;
    };

export interface SessionApi {
  /** A tablet of the first release gives only `mark`. */
  mark(request: object, context: CallContext): Promise<{ mark: Mark; holds?: Holds; rollbacks?: number }>;
  /** With `ifPrimary`, the claim is forced only if the tablet runs in that pile. */
  take(
    request: { session: string; claim: Claim; ifPrimary?: string | undefined },
    context: CallContext,
  ): Promise<Taken>;
  /** Throws FENCED unless the session is the newest. */
  check(request: { session: string }, context: CallContext): Promise<void>;
  /** Throws STOPPED after any further rollback. */
  checkRollbacks(request: { rollbacks: number }, context: CallContext): Promise<void>;
  /** Ends the session that a volume is made with, in which a clone is filled. */
  endFirstSession(request: object, context: CallContext): Promise<void>;
  release(request: { session: string }, context: CallContext): Promise<void>;
  /** Does nothing unless that holder has the volume. */
  breakHold(request: { holder: string }, context: CallContext): Promise<void>;
  allow(request: { holder: string }, context: CallContext): Promise<void>;
}

/**
 * Lets only the newest session write to a volume. A change of session takes effect when its log entry is applied. From
 * then on no attempt of an older session starts, and the change is answered once those that had started have ended. So
 * nothing that an old connection sent can land after the new one's first request.
 *
 * `startVolume` runs each write inside `change`, calls `require` before each of its attempts, and `requireSight` after
 * each read and flush. A refusal is confirmed first, as a tablet that has been replaced knows nothing of newer sessions.
 */
export class Sessions {
  readonly #changing = new Set<Promise<unknown>>();

  constructor(private readonly mirror: Mirror) {}

  readonly api: SessionApi = {
    mark: async () => {
      await this.mirror.log.confirm();
      return { mark: this.mirror.epochs.mark, holds: this.#holds, rollbacks: this.mirror.machine.tree.rollbacks };
    },
    take: async ({ session, claim: asked, ifPrimary }, call) => {
      const { bridge, epochs, log, machine } = this.mirror;
      const claim = { ...asked, force: asked.force && (ifPrimary ?? bridge.pile) === bridge.pile };
      await log.confirm();
      // A client that is refused tries again and again, which must not fill the log.
      if (this.#holds.session === session || !refusalOf(this.#holds, claim))
        await this.#submit(['take', session, claim, epochs.mark], call);
      const holds = this.#holds;
      if (holds.session !== session || !holds.hold)
        return {
          refusal: refusalOf(holds, claim) ?? 'overtaken',
          holder: holds.hold?.holder ?? null,
          pile: bridge.pile,
        };
      const { known } = holds.hold;
      return { refusal: null, known, lost: isAfter(machine.lost, known), mark: epochs.mark };
    },
    check: async ({ session }) => {
      if (session !== this.#holds.session) await this.mirror.log.confirm();
      this.require(session);
    },
    checkRollbacks: ({ rollbacks }) => Promise.resolve().then(() => this.requireNoRollbackSince(rollbacks)),
    endFirstSession: (_, call) => this.#submit(['filled', this.mirror.runtime.random.id()], call),
    release: ({ session }, call) => this.#submit(['release', this.mirror.runtime.random.id(), session], call),
    breakHold: ({ holder }, call) => this.#submit(['break', this.mirror.runtime.random.id(), holder], call),
    allow: ({ holder }, call) => this.mirror.log.submit(['allow', holder], call).then(() => undefined),
  };

  require(session: string): void {
    if (session !== this.#holds.session)
      throw new Fault('FENCED', 'the volume has been taken or let go since this connection opened');
  }

  async change<T>(work: Promise<T>): Promise<T> {
    this.#changing.add(work);
    try {
      return await work;
    } catch (error) {
      if (isFault(error, 'FENCED')) await this.mirror.log.confirm();
      throw error;
    } finally {
      this.#changing.delete(work);
    }
  }

  /** Resolves when the clients' changes that are under way now have ended. */
  async changesEnded(): Promise<void> {
    await Promise.allSettled(this.#changing);
  }

  /** Closes a connection that was opened before a rollback, since its client's caches are stale. */
  requireNoRollbackSince(rollbacks = Infinity): void {
    if (this.mirror.machine.tree.rollbacks > rollbacks) throw new Fault('STOPPED', 'the volume has been rolled back');
  }

  /** Whether a holder may see what a read or flush has found. A loss that it ran into is in the log by then. */
  requireSight(holder: HolderTag | undefined): void {
    if (holder) this.require(holder.session);
    if (holder?.replays && isAfter(this.mirror.machine.lost, holder.known))
      throw new Fault('FENCED', 'unflushed writes were lost, and must be sent again');
  }

  /**
   * For each flush. One that comes after a loss was reported or mended shows that the client has dealt with it, so the
   * holder's next session need not hear of it again.
   */
  async noteKnown({ session, known }: HolderTag): Promise<void> {
    const { machine, log } = this.mirror;
    const { hold, session: newest } = this.#holds;
    if (hold && session === newest && isAfter(machine.lost, hold.known) && !isAfter(machine.lost, known))
      await log.submit(['told', session, known]);
  }

  get #holds(): Holds {
    return this.mirror.machine.holds;
  }

  async #submit(command: HoldCommand, call: CallContext): Promise<void> {
    await this.mirror.log.submit(command, call);
    await this.changesEnded();
  }
}
