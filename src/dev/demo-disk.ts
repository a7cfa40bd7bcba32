import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import { type Channel, Negotiation } from '../frontends/nbd/client.js';
import { COMMAND } from '../frontends/nbd/protocol.js';
import { sleep, systemClock as clock } from '../runtime/clock.js';
import { messageOf, PilebridgeError } from '../runtime/errors.js';
import { ignore } from '../runtime/tasks.js';
import { hostPort } from '../runtime/transport.js';
import { KiB } from '../runtime/units.js';
import { CLI_PATH } from './members.js';

const BLOCK_BYTES = 4 * KiB;
const BLOCKS = 1024;
const PAUSE_MS = 20;
const FLUSH_EVERY = 8;

const contentOf = (write: number): Buffer => Buffer.alloc(BLOCK_BYTES, `write ${write};`);
const placeOf = (write: number): { offset: number; length: number } => ({
  offset: (write % BLOCKS) * BLOCK_BYTES,
  length: BLOCK_BYTES,
});
const failure = (message: string): PilebridgeError => new PilebridgeError('FAULT', message, 'Report this as a bug.');

/** The demo's stand-in for a virtual machine: it writes through `volume attach`, on one connection, and never retries. */
export class DemoDisk {
  writes = 0;
  longestWaitMs = 0;
  readonly #writing: Promise<void>;
  #running = true;

  private constructor(
    private readonly channel: Channel,
    private readonly detach: () => Promise<unknown>,
  ) {
    this.#writing = this.#write();
    this.#writing.catch(ignore);
  }

  /** `args` is a `volume attach` command that listens on a TCP address. */
  static async start(args: string[], env: NodeJS.ProcessEnv, signal: AbortSignal): Promise<DemoDisk> {
    const child = spawn(process.execPath, [CLI_PATH, ...args], {
      env,
      signal,
      killSignal: 'SIGKILL',
      stdio: ['ignore', 'pipe', 'ignore'],
    });
    const exited = once(child, 'exit').catch(ignore);
    for await (const uri of createInterface(child.stdout)) {
      const negotiation = await Negotiation.begin(connect({ ...hostPort(new URL(uri).host), noDelay: true }));
      return new DemoDisk(await negotiation.go(''), () => (child.kill() ? exited : Promise.resolve()));
    }
    throw failure('The demo stopped, because "volume attach" failed.');
  }

  /** Stops writing, compares every block, and lets the volume go. */
  async finish(): Promise<void> {
    this.#running = false;
    await this.#writing;
    for (let write = Math.max(0, this.writes - BLOCKS); write < this.writes; write++) {
      const found = await this.channel.request({ command: COMMAND.read, flags: 0, ...placeOf(write) });
      if (!Buffer.concat(found).equals(contentOf(write)))
        throw failure(`Write ${write} to the volume came back wrong.`);
    }
    await this.detach();
  }

  async #write(): Promise<void> {
    const { channel } = this;
    try {
      for (; this.#running; this.writes++) {
        const startMs = clock.monotonicMs();
        await channel.request({ command: COMMAND.write, flags: 0, ...placeOf(this.writes) }, [contentOf(this.writes)]);
        if (this.writes % FLUSH_EVERY === 0)
          await channel.request({ command: COMMAND.flush, flags: 0, offset: 0, length: 0 });
        this.longestWaitMs = Math.max(this.longestWaitMs, clock.monotonicMs() - startMs);
        await sleep(clock, PAUSE_MS);
      }
    } catch (error) {
      throw failure(`A write to the volume failed: ${messageOf(error)}.`);
    }
  }
}
