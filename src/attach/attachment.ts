import { createServer, type Server } from 'node:net';
import { hostname } from 'node:os';
import type { ClusterSpec } from '../config/schema.js';
import type { Gate } from '../frontends/gate.js';
import { serveConnection } from '../frontends/nbd/connection.js';
import type { Export, Exports } from '../frontends/nbd/export.js';
import { SOCKET_OPTIONS } from '../frontends/nbd/protocol.js';
import { requireKnownPile } from '../piles/planner.js';
import { Budget } from '../runtime/budget.js';
import { sleep, systemClock as clock, within } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { systemRandom as random } from '../runtime/random.js';
import { childRuntime, type Logger, type Runtime, SILENT } from '../runtime/runtime.js';
import { deferred, ignore } from '../runtime/tasks.js';
import { MiB } from '../runtime/units.js';
import { checkHolder, checkVolumeName, parseSnapshot, parseVersion } from '../volumes/client/names.js';
import { AttachedVolume } from './attached-volume.js';
import { dialerOf, nbdNodesOf } from './dialer.js';
import { listenLocally, type LocalAddress } from './local-socket.js';
import { Uplink } from './uplink.js';

const DEFAULT_TIMEOUT_MS = 30_000;
/** The payloads of all local connections together. */
const IN_FLIGHT_BYTES = 32 * MiB;
const MAX_CLIENTS = 64;
const DRAIN_POLL_MS = 10;

export type AttachOptions = LocalAddress & {
  /** Default: the host's name. */
  holder?: string | undefined;
  /** Holds nothing, and so works beside a holder. */
  readOnly?: boolean | undefined;
  /** Breaks another's hold, and lifts this holder's bar. With `ifPrimary`, only while that pile runs the volume. */
  force?: boolean | undefined;
  ifPrimary?: string | undefined;
  /** The folder of the client's certificate. Default: `nbd-client` among the cluster's certificates. */
  certs?: string | undefined;
  /** Bounds attaching, and later `close`. */
  timeoutMs?: number | undefined;
  log?: Logger | undefined;
  /** Gives up attaching. */
  signal?: AbortSignal | undefined;
};

function checkOptions(spec: ClusterSpec, { holder, readOnly, force, ifPrimary }: AttachOptions): void {
  if (readOnly && force)
    throw new PilebridgeError('USAGE', 'A read-only attach holds nothing, so it cannot force.', 'Leave one out.');
  if (ifPrimary !== undefined && !force)
    throw new PilebridgeError('USAGE', '--if-primary is a condition for --force.', 'Add that, or leave it out.');
  if (ifPrimary !== undefined) requireKnownPile(spec.piles, ifPrimary);
  if (!readOnly) checkHolder(holder ?? hostname());
}

/** A volume that this process serves over NBD on its own host, whichever pile serves it in the cluster. */
export class Attachment {
  uri = '';
  /** Null if it is read-only. */
  readonly holder: string | null;
  /** Resolves after `close`. Rejects if the attachment ends by itself, as when its hold is broken. */
  readonly ended: Promise<void>;
  readonly #ended = deferred();
  readonly #runtime: Runtime & { stop: () => void };
  readonly #volume: AttachedVolume;
  readonly #uplink: Uplink;
  readonly #server: Server;
  readonly #timeoutMs: number;
  #closing: Promise<void> | null = null;
  readonly #gate: Gate = {
    refusal: () => (this.#closing ? 'The volume is being detached.' : null),
    leaving: () => false,
    stranded: () => false,
    inFlight: 0,
  };

  private constructor(
    spec: ClusterSpec,
    readonly name: string,
    options: AttachOptions,
  ) {
    const { readOnly, force = false, ifPrimary, log = SILENT } = options;
    const holder = (this.holder = readOnly ? null : (options.holder ?? hostname()));
    const signal = new AbortController().signal;
    const runtime = (this.#runtime = childRuntime({ clock, random, log, signal, crash: this.#ended.reject }));
    this.#timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
    this.#volume = new AttachedVolume(log);
    this.#uplink = new Uplink(runtime, this.#volume, {
      volume: name,
      hold: holder === null ? null : { holder, force, ifPrimary },
      nodes: nbdNodesOf(spec),
      routes: spec.routes,
      dialer: dialerOf(spec, options.certs),
    });
    const context = {
      runtime,
      gate: this.#gate,
      memory: new Budget(IN_FLIGHT_BYTES),
      stallMs: spec.settings.clientTimeout,
    };
    this.#server = createServer({ ...SOCKET_OPTIONS, allowHalfOpen: true }, (socket) => {
      void serveConnection(socket, context, () => this.#exports);
    });
    this.#server.maxConnections = MAX_CLIENTS;
    this.ended = this.#ended.promise.finally(() => {
      runtime.stop();
      this.#server.close();
    });
    this.ended.catch(ignore);
  }

  /**
   * Needs the nodes' NBD addresses and a client's certificate, but neither etcd nor an operator's rights. A snapshot,
   * named `VOLUME@NAME`, is always read-only.
   */
  static async open(spec: ClusterSpec, name: string, asked: AttachOptions): Promise<Attachment> {
    const isSnapshot = parseVersion(name).snapshot !== null;
    if (isSnapshot) parseSnapshot(name);
    else checkVolumeName(name);
    const options = isSnapshot ? { ...asked, readOnly: true } : asked;
    checkOptions(spec, options);
    const attachment = new Attachment(spec, name, options);
    await attachment.#start(options, spec.insecure).catch((error: unknown) => {
      attachment.#ended.reject(error);
      return attachment.ended;
    });
    return attachment;
  }

  get sizeBytes(): number {
    return this.#volume.sizeBytes;
  }

  /** Answers the requests under way, closes the clients' connections, flushes, and ends the hold. */
  close(): Promise<void> {
    this.#closing ??= within(clock, this.#timeoutMs, this.#detach(), 'the cluster').then(
      this.#ended.resolve,
      (error: unknown) =>
        this.#ended.reject(
          isFault(error, 'TIMEOUT') ? this.#unreachable('TIMEOUT', 'is still held, and may not be flushed') : error,
        ),
    );
    return this.ended;
  }

  readonly #exports: Exports = {
    names: () => Promise.resolve([this.name]),
    describe: (name) => this.#export(name),
    open: (name) => this.#export(name),
  };

  async #export(name: string): Promise<Export> {
    if (name !== '' && name !== this.name)
      throw new PilebridgeError('USAGE', `There is no export "${name}" here.`, `Ask for "${this.name}".`);
    await this.#uplink.ready;
    const device = this.#volume;
    return { device, sizeBytes: device.sizeBytes, readOnly: this.holder === null, multiConn: true, hold: null };
  }

  /** Listening comes first, so that a second process for the same socket fails before it supersedes the first. */
  async #start(options: AttachOptions, insecure: boolean): Promise<void> {
    this.uri = await listenLocally(this.#server, options, this.name, insecure);
    this.#uplink.run().then(this.#ended.resolve, this.#ended.reject);
    const patience = childRuntime({ ...this.#runtime, signal: options.signal ?? this.#runtime.signal });
    const giveUp = async (): Promise<never> => {
      await sleep(clock, this.#timeoutMs, patience.signal);
      throw this.#unreachable('UNREACHABLE', 'could not be attached');
    };
    await Promise.race([this.#uplink.ready, this.#ended.promise, giveUp()]).finally(patience.stop);
  }

  async #detach(): Promise<void> {
    const { signal } = this.#runtime;
    do await sleep(clock, DRAIN_POLL_MS);
    while (this.#gate.inFlight > 0 && !signal.aborted);
    if (this.holder !== null) await this.#uplink.release();
  }

  #unreachable(code: 'UNREACHABLE' | 'TIMEOUT', outcome: string): PilebridgeError {
    const message = `Volume ${this.name} ${outcome}, because no node serves it (${this.#uplink.causes.join('; ')}).`;
    return new PilebridgeError(code, message, 'Run "pilebridge status".');
  }
}
