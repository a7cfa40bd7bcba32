import { EventEmitter } from 'node:events';
import { Fault } from '../../dist/runtime/fault.js';

/** One end of a connection, with as much of a stream as the interconnect uses. */
class Socket extends EventEmitter {
  peer = null;
  #corked = null;

  constructor(process, send) {
    super();
    Object.assign(this, { process, send });
    process.mourners.add(this.destroy);
  }

  write(bytes) {
    if (this.#corked) this.#corked.push(bytes);
    else this.#emitThere('data', Buffer.from(bytes));
  }

  cork() {
    this.#corked = [];
  }

  uncork() {
    this.#emitThere('data', Buffer.concat(this.#corked));
    this.#corked = null;
  }

  destroy = () => {
    this.#emitThere('close');
    this.process.mourners.delete(this.destroy);
    this.destroyed = true;
  };

  #emitThere(event, bytes) {
    if (!this.destroyed)
      this.send(() => this.peer?.process.deliver(() => this.peer.destroyed || this.peer.emit(event, bytes)));
  }
}

/** A socket for NBD, whose code also waits for its writes and for its own close. */
class Stream extends Socket {
  constructor(process, send) {
    super(process, send);
    const { destroy } = this;
    this.destroy = () => {
      if (!this.destroyed) process.clock.defer(() => this.emit('close'));
      destroy();
    };
  }

  write(bytes, done) {
    super.write(bytes);
    if (done) this.process.clock.defer(done);
  }

  pause() {}

  resume() {}
}

/** Hosts are named by their site and more, such as `a1` or `a-etcd`. As with TCP, what meets a cut arrives once that is mended. */
export class Network {
  #cuts = new Set();
  #slow = new Map();
  #stalled = new Set();
  #listeners = new Map();
  #nbdListeners = new Map();

  constructor(scheduler, dice) {
    Object.assign(this, { scheduler, dice });
  }

  /** `test` says of two hosts whether the way from the first to the second is cut. Returns what mends it. */
  cut(test) {
    this.#cuts.add(test);
    return () => {
      this.#cuts.delete(test);
      for (const pump of [...this.#stalled]) this.#stalled.delete(pump) && pump();
    };
  }

  slow(test, mostMs) {
    this.#slow.set(test, mostMs);
    return () => this.#slow.delete(test);
  }

  isCut(from, to) {
    for (const test of this.#cuts) if (test(from, to)) return true;
    return false;
  }

  latencyMs(from, to) {
    for (const [test, mostMs] of this.#slow) if (test(from, to)) return this.dice.between(5, mostMs);
    return (from[0] === to[0] ? 0.1 : 1) * (1 + 4 * this.dice.fraction());
  }

  /** Returns a function that carries actions one way, in order. */
  pipe(from, to) {
    const queue = [];
    const arrive = () => {
      if (this.isCut(from, to)) return void this.#stalled.add(pump);
      const { action } = queue.shift();
      if (queue.length > 0) pump();
      action();
    };
    const pump = () => this.scheduler.after(queue[0].atMs - this.scheduler.nowMs, arrive);
    return (action) => queue.push({ action, atMs: this.scheduler.nowMs + this.latencyMs(from, to) }) === 1 && pump();
  }

  transport(process) {
    return {
      listen: async (_, accept) => void this.#listeners.set(process.host, { process, accept }),
      connect: (address) => this.#dial(process, address.split(':')[0], this.#listeners, Socket),
    };
  }

  listenNbd(process, accept) {
    this.#nbdListeners.set(process.host, { process, accept });
  }

  dialNbd(process, host) {
    return this.#dial(process, host, this.#nbdListeners, Stream);
  }

  #dial(process, host, listeners, End) {
    const [there, back] = [this.pipe(process.host, host), this.pipe(host, process.host)];
    const near = new End(process, there);
    there(() => {
      const listener = listeners.get(host);
      if (!listener || listener.process.dead)
        return void back(() => process.deliver(() => near.destroyed || near.emit('error', new Error('refused'))));
      const far = new End(listener.process, back);
      [near.peer, far.peer] = [far, near];
      listener.process.deliver(() => listener.accept(far));
    });
    return near;
  }

  /** A request to a host and its reply, either of which may be late or lost. `serve` returns null if nothing listens. */
  ask(process, host, timeoutMs, serve) {
    return new Promise((resolve, reject) => {
      const fail = (cause) => reject(new Fault('UNREACHABLE', `${host}: ${cause}`));
      const cancel = process.clock.after(timeoutMs, () => fail('no answer in time'));
      const carry = (from, to, action) =>
        this.scheduler.after(this.latencyMs(from, to), () => this.isCut(from, to) || action());
      carry(process.host, host, () => {
        const served = serve();
        carry(host, process.host, () =>
          process.deliver(() => (cancel(), served ? resolve(served.reply) : fail('connection refused'))),
        );
      });
    });
  }
}
