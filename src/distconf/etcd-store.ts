import { setMaxListeners } from 'node:events';
import type { Etcd3, IRequestOp } from 'etcd3';
import type { EtcdAccess } from '../config/credentials.js';
import { routed, type Routes } from '../runtime/address.js';
import { type Clock, Deadline, sleep } from '../runtime/clock.js';
import { messageOf } from '../runtime/errors.js';
import { Fault } from '../runtime/fault.js';
import { deferred, ignore } from '../runtime/tasks.js';
import { ATTEMPT_MS, EtcdClient } from './etcd-client.js';
import type { KeyRange, QuorumStore, Transaction, Versioned } from './quorum-store.js';

/** After this long without an answer, the next member is asked as well. */
const HEDGE_MS = 250;

/** A watch is renewed this often, because one on a frozen member stays silent for good. */
const WATCH_LIFE_MS = 10_000;
const WATCH_RETRY_MS = 250;

/** Asking again would not help. */
const REFUSAL = /ECONNREFUSED|permission denied|authentication failed|user name is empty|certificate/;

type Call<T> = (client: Etcd3, options: { deadline: number }) => Promise<T>;

/**
 * etcd3's own retries report a committed swap as failed, and its calls have no deadline. So each member gets a bare
 * client, and the rotation is done here. Every write is guarded, which makes sending it twice harmless.
 */
export class EtcdStore implements QuorumStore {
  readonly #addresses: string[];
  readonly #clients: Etcd3[];
  readonly #prefix: string;
  readonly #clock: Clock;
  #preferred = 0;
  #closed = false;

  constructor(endpoints: string[], prefix: string, clock: Clock, access: EtcdAccess & { routes: Routes }) {
    const members = endpoints.map((endpoint) => ({ endpoint, address: routed(access.routes, endpoint) }));
    this.#addresses = members.map(({ address }) => address);
    this.#prefix = prefix;
    this.#clock = clock;
    this.#clients = members.map(({ endpoint, address }) => new EtcdClient(endpoint, address, access));
  }

  async get(key: string, timeoutMs: number): Promise<Versioned> {
    const { kvs } = await this.#call(timeoutMs, (client, options) => client.kv.range({ key: this.#key(key) }, options));
    return { value: kvs[0]?.value.toString() ?? null, revision: BigInt(kvs[0]?.mod_revision ?? 0) };
  }

  async list(range: KeyRange, timeoutMs: number): Promise<string[]> {
    const { kvs } = await this.#call(timeoutMs, (client, options) => client.kv.range(this.#range(range), options));
    return kvs.map(({ value }) => value.toString());
  }

  async transact({ guard, puts, remove }: Transaction, timeoutMs: number): Promise<boolean> {
    const success: IRequestOp[] = puts.map(([key, value]) => ({
      request_put: { key: this.#key(key), value: Buffer.from(value) },
    }));
    if (remove) success.unshift({ request_delete_range: this.#range(remove) });
    const compare = [
      { key: this.#key(guard.key), target: 'Mod', result: 'Equal', mod_revision: String(guard.revision) } as const,
    ];
    const reply = await this.#call(timeoutMs, (client, options) => client.kv.txn({ compare, success }, options));
    return reply.succeeded;
  }

  /** What the first member to answer says of itself. */
  async describe(timeoutMs: number): Promise<{ version: string; hasLeader: boolean; alarms: string[] }> {
    const { version, leader, errors } = await this.#call(timeoutMs, (client, options) =>
      client.maintenance.status(options),
    );
    return { version, hasLeader: leader !== '0', alarms: errors };
  }

  /** Turns on etcd's authentication, with `root` as its one user, unless that is done. */
  async requirePassword(password: string, timeoutMs: number): Promise<void> {
    const steps: Call<unknown>[] = [
      ({ auth }, options) => auth.userAdd({ name: 'root', password }, options),
      ({ auth }, options) => auth.userGrantRole({ user: 'root', role: 'root' }, options),
      ({ auth }, options) => auth.authEnable(options),
    ];
    const unlessDone = (error: unknown): void => {
      if (!/already exists|user name|permission denied/i.test(messageOf(error))) throw error;
    };
    for (const step of steps) await this.#call(timeoutMs, (client, options) => step(client, options).catch(unlessDone));
  }

  watch(onChange: () => void, signal: AbortSignal): void {
    const watchOnce = async (): Promise<void> => {
      const stream = await this.#clients[this.#preferred]?.watchClient.watch();
      if (!stream) return;
      const ended = new AbortController();
      const end = (): void => ended.abort();
      signal.addEventListener('abort', end);
      // The reply that confirms the watch counts too: it covers whatever happened while there was none.
      stream.on('data', (reply) => (reply.canceled ? end() : onChange()));
      stream.on('error', end).on('end', end);
      stream.write({ create_request: this.#range({ from: '', to: '~' }) });
      if (!signal.aborted) await sleep(this.#clock, WATCH_LIFE_MS, ended.signal);
      signal.removeEventListener('abort', end);
      stream.cancel();
    };
    void (async () => {
      while (!signal.aborted && !this.#closed) {
        await watchOnce().catch(ignore);
        await sleep(this.#clock, WATCH_RETRY_MS, signal);
      }
    })();
  }

  close(): void {
    this.#closed = true;
    for (const client of this.#clients) client.close();
  }

  #key(key: string): Buffer {
    return Buffer.from(this.#prefix + key);
  }

  #range({ from, to }: KeyRange): { key: Buffer; range_end: Buffer } {
    return { key: this.#key(from), range_end: this.#key(to) };
  }

  /** Takes the first answer of any member. Gives up at the deadline, or once every member has refused. */
  async #call<T>(timeoutMs: number, call: Call<T>): Promise<T> {
    const deadline = new Deadline(this.#clock, timeoutMs);
    const refused = new Set<number>();
    const answer = deferred<T>();
    const answered = new AbortController();
    // All attempts on a frozen member may fail at once, and each then waits on this.
    setMaxListeners(0, answered.signal);
    const first = this.#preferred;
    let cause = 'no answer in time';

    const ask = async (member: number, client: Etcd3): Promise<void> => {
      try {
        answer.resolve(await call(client, { deadline: Date.now() + Math.min(ATTEMPT_MS, deadline.remainingMs) }));
        if (!answered.signal.aborted) this.#preferred = member;
        answered.abort();
      } catch (error) {
        const text = messageOf(error);
        if (REFUSAL.test(text)) refused.add(member);
        if (!/DEADLINE_EXCEEDED/.test(text)) cause = text.includes('ECONNREFUSED') ? 'connection refused' : text;
        if (!refused.has(member)) await sleep(this.#clock, HEDGE_MS, answered.signal);
      }
    };
    for (let attempt = 0; !deadline.passed() && !this.#closed && refused.size < this.#clients.length; attempt++) {
      const member = (first + attempt) % this.#clients.length;
      const client = this.#clients[member];
      if (!client || refused.has(member)) continue;
      const hedge = sleep(this.#clock, Math.min(HEDGE_MS, deadline.remainingMs), answered.signal);
      await Promise.race([ask(member, client), hedge]);
      if (answered.signal.aborted) return answer.promise;
    }
    answered.abort();
    throw new Fault('UNREACHABLE', `etcd at ${this.#addresses.join(', ')}: ${cause}`);
  }
}
