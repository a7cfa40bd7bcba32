import type { Channel } from '../frontends/nbd/client.js';
import { refuse } from '../piles/operations.js';
import { routed, type Routes } from '../runtime/address.js';
import { sleep } from '../runtime/clock.js';
import { hasCode, PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { childRuntime, type Runtime } from '../runtime/runtime.js';
import { deferred, ignore } from '../runtime/tasks.js';
import { formatDuration } from '../runtime/units.js';
import { type ConfigName, PATIENCE_MS, type Standing } from '../volumes/client/opener.js';
import type { AttachedVolume } from './attached-volume.js';
import { type Found, isPassing, NodeFinder } from './node-finder.js';
import { type Dialer, type NbdNode, NodeLink } from './node-link.js';

const PING_MS = 500;
/** When a ping has gone unanswered for this long, the other nodes are asked too. */
const SILENCE_MS = 400;
/** A connection that is quiet for so many answered pings is taken for dead. It doubles, so that slow requests end. */
const QUIET_PINGS = 20;
/** Between two connections that each end at once. */
const RETRY_MS = 20;
const COMPLAIN_MS = 10_000;

export interface UplinkOptions {
  volume: string;
  /** Null for reading only. */
  hold: { holder: string; force: boolean; ifPrimary?: string | undefined } | null;
  nodes: NbdNode[];
  routes?: Routes;
  dialer: Dialer;
}

/**
 * Keeps an `AttachedVolume` connected to a node that serves, by preference the one that runs the tablet. Each
 * connection is a new session, so what an earlier one still carries can never land. Its claim names the session that it
 * follows, so a claim that was delayed in a frozen node fences nothing.
 *
 * `run` finds a node, claims the volume and hands the connection over. Meanwhile it pings the tablet through that node,
 * on a second connection. It moves when the connection closes, or when another node answers while this one does not. It
 * throws once the hold is no longer this process's.
 */
export class Uplink {
  /** Resolves when the volume can first be used. */
  readonly ready: Promise<void>;
  readonly #ready = deferred();
  readonly #instance: string;
  readonly #finder: NodeFinder;
  /** The volume's tablet, from the first connection on. */
  #tablet: number | null = null;
  #version: Standing['version'];
  /** The newest config under which the tablet has answered. */
  #config: ConfigName | null = null;
  #quietPings = QUIET_PINGS;
  #running: Promise<void> | null = null;
  #releasing = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly volume: AttachedVolume,
    private readonly options: UplinkOptions,
  ) {
    this.ready = this.#ready.promise;
    this.#instance = runtime.random.id();
    this.#finder = new NodeFinder(runtime, options.nodes, options.dialer, (link) => this.#ask(link));
  }

  /** Why each node does not serve, as far as is known. */
  get causes(): string[] {
    return this.#finder.causes;
  }

  /** Returns when the runtime stops, or after `release`. */
  run(): Promise<void> {
    return (this.#running ??= this.#run());
  }

  async #run(): Promise<void> {
    const { runtime } = this;
    try {
      for (let next: Found | null = null; !runtime.signal.aborted;) {
        next = await this.#stayWith(
          next ?? (await this.#outwait(this.#finder.first(this.#finder.nodes, runtime.signal))),
        );
        if (!next) await sleep(runtime.clock, RETRY_MS, runtime.signal);
      }
    } catch (error) {
      if (!runtime.signal.aborted && !(this.#releasing && hasCode(error, 'REFUSED'))) throw error;
    } finally {
      this.volume.end();
    }
  }

  /** Flushes and lets the volume go. Resolves when `run` has ended, which it does on finding that the hold is gone. */
  async release(): Promise<void> {
    try {
      await this.volume.settle();
      this.#releasing = true;
      for (;;) await this.volume.disconnect();
    } catch (error) {
      if (!isFault(error, 'STOPPED')) throw error;
      await this.#running;
    }
  }

  /** Returns the node to move to, or null to search anew. */
  async #stayWith(first: Found): Promise<Found | null> {
    const stay = childRuntime(this.runtime);
    try {
      first.link.keepUntil(stay.signal);
      const found = (await this.#finder.nearer(first, stay.signal)) ?? first;
      if (found !== first) first.link.close();
      const opened = deferred<Channel>();
      const next = await Promise.race([this.#connect(found, opened.resolve), this.#watch(found, opened.promise, stay)]);
      next?.link.keepUntil(this.runtime.signal);
      return next;
    } finally {
      stay.stop();
    }
  }

  /** Resolves when the connection has ended. */
  async #connect({ link, standing }: Found, onOpen: (channel: Channel) => void): Promise<null> {
    const { volume: name, hold } = this.options;
    const { log } = this.runtime;
    const isFirst = this.#tablet === null;
    if (hold && standing.holder === hold.holder && standing.instance !== this.#instance) this.volume.inherits = true;
    const claim = hold && { ...hold, force: hold.force && isFirst, instance: this.#instance, after: standing.session };
    let cause: string;
    try {
      const { channel, sizeBytes, replay } = await link.open({ name, claim });
      this.#tablet = standing.tablet;
      this.#version = standing.version;
      onOpen(channel);
      await this.volume.use(channel, sizeBytes, replay);
      log.info({ node: link.node.name }, 'connected');
      this.#ready.resolve();
      cause = await channel.closed;
    } catch (error) {
      if (!isPassing(error)) throw error;
      cause = error.message;
    }
    if (!this.#releasing) log.info({ node: link.node.name, cause }, 'a connection ended');
    return null;
  }

  /** Resolves when it is time to leave the connection, with a better node if there is one. */
  async #watch(
    { link: data, standing }: Found,
    opened: Promise<Channel>,
    { clock, signal }: Runtime,
  ): Promise<Found | null> {
    let channel = null as Channel | null;
    opened.then((open) => (channel = open), ignore);
    let [seen, quiet] = [data.progress, 0];
    await sleep(clock, PING_MS, signal);
    for (let link = new NodeLink(data.node, this.options.dialer, clock, signal); ;) {
      const found = await this.#outwait(this.#ping(link, signal), data);
      if (found.link.node !== data.node) return found;
      ({ link } = found);
      // A connection keeps the size that it opened with.
      if (found.standing.sizeBytes !== standing.sizeBytes) return found;
      const nearer = await this.#finder.nearer(found, signal);
      if (nearer) return nearer;
      if (channel?.busy === false) this.#quietPings = QUIET_PINGS;
      quiet = seen === data.progress && channel?.busy !== false ? quiet + 1 : 0;
      seen = data.progress;
      if (quiet >= this.#quietPings) {
        this.#quietPings *= 2;
        return found;
      }
      await sleep(clock, PING_MS, signal);
    }
  }

  /** The answer through the link's node, or through any other that is first once this one has been silent. */
  async #ping(link: NodeLink, signal: AbortSignal): Promise<Found> {
    const rivals = childRuntime({ ...this.runtime, signal });
    const others = this.#finder.nodes.filter((node) => node !== link.node);
    const elsewhere = async (): Promise<Found> => {
      await sleep(rivals.clock, SILENCE_MS, rivals.signal);
      return this.#finder.first(others, rivals.signal);
    };
    try {
      const found = await Promise.race([this.#finder.again(link, signal), elsewhere()]);
      found.link.keepUntil(signal);
      if (found.link.node !== link.node) this.#finder.shun(link.node);
      return found;
    } finally {
      rivals.stop();
    }
  }

  /** Bounds a wait for any node, and logs what it waits for. `data` may serve on without pings, past a damaged catalog. */
  #outwait(search: Promise<Found>, data?: NodeLink): Promise<Found> {
    const { clock, log } = this.runtime;
    const expired = deferred<never>();
    let seen = data?.progress;
    const expire = (): void => {
      const message = `No node has served volume ${this.options.volume} for ${formatDuration(PATIENCE_MS)}.`;
      if (seen === data?.progress)
        expired.reject(new PilebridgeError('UNREACHABLE', message, 'Run "pilebridge status".'));
      seen = data?.progress;
      timers.push(clock.after(PATIENCE_MS, expire));
    };
    const timers = [
      clock.after(COMPLAIN_MS, () => log.warn({ nodes: this.causes }, 'no node answers for the volume')),
      clock.after(PATIENCE_MS, expire),
    ];
    return Promise.race([search, expired.promise]).finally(() => timers.forEach((cancel) => cancel()));
  }

  async #ask(link: NodeLink): Promise<Standing> {
    const { volume: name, hold } = this.options;
    // An answer may be older than a first claim that has ended meanwhile.
    const tablet = this.#tablet;
    const standing = await link.ask({ name, after: tablet === null ? null : this.#config });
    if (tablet !== null && standing.tablet !== tablet)
      throw refuse(`Volume ${name} has been deleted, and made anew.`, 'Attach it again.');
    if (tablet !== null && !hold && standing.version !== this.#version)
      throw refuse(
        `${name} has been rolled back or taken anew.`,
        'Whatever read it here has stale caches. Restart that before you attach again.',
      );
    if (tablet !== null && hold && standing.instance !== this.#instance) {
      const now = standing.holder === hold.holder ? 'another connection of that name' : (standing.holder ?? 'nobody');
      throw refuse(
        `The hold of ${hold.holder} on volume ${name} has been broken, and ${now} has it now.`,
        'Whatever used the volume here has stale caches. Restart that before you attach again.',
      );
    }
    if (tablet === null || standing.config.generation > (this.#config?.generation ?? 0)) {
      this.#config = standing.config;
      const { routes = {} } = this.options;
      if (standing.nodes)
        this.#finder.learn(standing.nodes.map((node) => ({ ...node, address: routed(routes, node.address) })));
    }
    return standing;
  }
}
