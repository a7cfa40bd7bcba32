const TURNS_AT_ONCE = 256;
const isBefore = (left, right) => left.atMs < right.atMs || (left.atMs === right.atMs && left.order < right.order);

/** Virtual time. One event runs at a time, and all the promises that it settles run before the next. */
export class Scheduler {
  nowMs = 0;
  events = 0;
  #heap = [];
  #order = 0;

  after(delayMs, action) {
    const heap = this.#heap;
    const event = { atMs: this.nowMs + Math.max(0, delayMs), order: this.#order++, action };
    let at = heap.length;
    for (; at > 0 && isBefore(event, heap[(at - 1) >> 1]); at = (at - 1) >> 1) heap[at] = heap[(at - 1) >> 1];
    heap[at] = event;
    return () => (event.action = null);
  }

  sleep(delayMs) {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** Runs events until `work` settles. Whatever they or their promises throw ends the run. */
  run(work) {
    return new Promise((resolve, reject) => {
      let over = false;
      const end = (settle) => (value) => {
        over = true;
        process.off('unhandledRejection', fail);
        settle(value);
      };
      const fail = (this.fail = end(reject));
      process.on('unhandledRejection', fail);
      work.then(end(resolve), fail);
      const turn = () => {
        try {
          if (!over) this.#next()();
        } catch (error) {
          fail(error);
        }
      };
      const turns = () => {
        if (over) return;
        for (let count = 0; count < TURNS_AT_ONCE; count++) setImmediate(turn);
        setImmediate(turns);
      };
      turns();
    });
  }

  #next() {
    const heap = this.#heap;
    for (;;) {
      const [first] = heap;
      if (!first) throw new Error('Nothing is left to happen.');
      const last = heap.pop();
      let at = 0;
      for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
        if (child + 1 < heap.length && isBefore(heap[child + 1], heap[child])) child += 1;
        if (!isBefore(heap[child], last)) break;
        heap[at] = heap[child];
      }
      if (heap.length > 0) heap[at] = last;
      if (!first.action) continue;
      this.nowMs = first.atMs;
      this.events += 1;
      return first.action;
    }
  }
}

/** One run of a program on a host. Once it is killed, none of its code runs again. */
export class Process {
  dead = false;
  /** What happens when it dies. */
  mourners = new Set();
  /** How fast its clocks run, and how far its wall clock is off. */
  rate = 1;
  offsetMs = 0;
  #held = null;

  constructor(scheduler, host) {
    this.host = host;
    this.clock = {
      wallMs: () => Math.floor(1.8e12 + scheduler.nowMs * this.rate + this.offsetMs),
      monotonicMs: () => scheduler.nowMs * this.rate,
      after: (delayMs, action) => {
        let wanted = true;
        // As in Node, a timer takes a millisecond at least.
        const cancel = scheduler.after(Math.max(1, delayMs) / this.rate + 1e-6, () =>
          this.deliver(() => wanted && action()),
        );
        return () => void ((wanted = false), cancel());
      },
      defer: (action) => void scheduler.after(0.01, () => this.deliver(action)),
    };
    this.scheduler = scheduler;
  }

  get running() {
    return !this.dead && !this.#held;
  }

  deliver(action) {
    if (this.dead) return;
    if (this.#held) this.#held.push(action);
    else action();
  }

  freeze() {
    this.#held ??= [];
  }

  /** What has piled up runs first, and in order. */
  thaw() {
    const held = this.#held;
    const next = () => {
      if (this.dead || held !== this.#held) return;
      if (held.length === 0) return void (this.#held = null);
      this.scheduler.after(0, next);
      held.shift()();
    };
    if (held) this.scheduler.after(0, next);
  }

  kill() {
    this.dead = true;
    for (const mourner of this.mourners) mourner();
  }

  /** `work`, or an error if the process dies first. */
  unlessKilled(work) {
    return new Promise((resolve, reject) => {
      const mourner = () => reject(Object.assign(new Error(`${this.host} died`), { code: 'DIED' }));
      if (this.dead) return mourner();
      this.mourners.add(mourner);
      this.deliver(
        () =>
          void Promise.resolve()
            .then(work)
            .then(resolve, reject)
            .finally(() => this.mourners.delete(mourner)),
      );
    });
  }
}
