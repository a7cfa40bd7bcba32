import { setMaxListeners } from 'node:events';
import type { Etcd3, IRequestOp } from 'etcd3';
import type { EtcdAccess } from '../config/credentials.js';
import { routed, type Routes } from '../runtime/address.js';
import { type Clock, Deadline, sleep } from '../runtime/clock.js';
import { messageOf } from '../runtime/errors.js';
import { Fault } from '../runtime/fault.js';
import { deferred, ignore } from '../runtime/tasks.js';
import { type Cause, causeOf, moreTelling, NO_ANSWER } from './etcd-cause.js';
import { ATTEMPT_MS, EtcdClient } from './etcd-client.js';
import type { KeyRange, QuorumStore, Transaction, Versioned } from './quorum-store.js';

/** After this long without an answer, the next member is asked as well. */
const HEDGE_MS = 250;

/** A watch is renewed this often, because one on a frozen member stays silent for good. */
const WATCH_LIFE_MS = 10_000;
const WATCH_RETRY_MS = 250;

export interface EtcdUsers {
  rootPassword: string;
  /** Gets a role of its name, for the cluster's keys. Null if the cluster logs in as root. */
  user: { name: string; password: string } | null;
}

type Call<T> = (client: Etcd3, options: { deadline: number }) => Promise<T>;

/**
 * etcd3's own retries report a committed swap as failed, and its calls have no deadline. So each member gets a bare
 * client, and the rotation is done here. Every write is guarded, which makes sending it twice harmless.
 */
export class EtcdStore implements QuorumStore {
  readonly #clients: EtcdClient[];
  readonly #prefix: string;
  readonly #clock: Clock;
  #preferred = 0;
  #closed = false;

  constructor(endpoints: string[], prefix: string, clock: Clock, access: EtcdAccess & { routes: Routes }) {
    this.#prefix = prefix;
    this.#clock = clock;
    this.#clients = endpoints.map((endpoint) => new EtcdClient(endpoint, routed(access.routes, endpoint), access));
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

  /**
   * What the first member to answer says of itself. etcd 3.5.28 to 3.5.31 and 3.6.0 to 3.6.11 tell that only to root.
   * There the version is null, and a read shows that the member has a leader.
   */
  async describe(timeoutMs: number): Promise<{ version: string | null; hasLeader: boolean; alarms: string[] }> {
    const unlessDenied = (error: unknown): null => {
      if (!messageOf(error).includes('permission denied')) throw error;
      return null;
    };
    const status = await this.#call(timeoutMs, ({ maintenance }, options) =>
      maintenance.status(options).catch(unlessDenied),
    );
    if (status) return { version: status.version, hasLeader: status.leader !== '0', alarms: status.errors };
    const [raised] = await Promise.all([
      this.#call(timeoutMs, ({ maintenance }, options) =>
        maintenance.alarm({ action: 'Get' }, options).catch(unlessDenied),
      ),
      this.get('', timeoutMs),
    ]);
    const alarms = (raised?.alarms ?? []).map(({ memberID, alarm }) => `memberID:${memberID} alarm:${alarm}`);
    return { version: null, hasLeader: true, alarms };
  }

  /** Makes the users, and turns on etcd's authentication. A run that was cut short is made good by the next. */
  async requirePassword({ rootPassword, user }: EtcdUsers, timeoutMs: number): Promise<void> {
    const adding = (name: string, password: string): Call<unknown>[] => [
      ({ auth }, options) => auth.userAdd({ name, password }, options),
      ({ auth }, options) => auth.userChangePassword({ name, password }, options),
      ({ auth }, options) => auth.roleAdd({ name }, options),
      ({ auth }, options) => auth.userGrantRole({ user: name, role: name }, options),
    ];
    // "0" follows the "/" that ends the prefix.
    const perm = {
      permType: 'Readwrite',
      key: this.#key(''),
      range_end: Buffer.from(this.#prefix.replace(/.$/, '0')),
    } as const;
    const steps = adding('root', rootPassword);
    if (user) {
      const { name, password } = user;
      steps.push(...adding(name, password), ({ auth }, options) => auth.roleGrantPermission({ name, perm }, options));
    }
    steps.push(({ auth }, options) => auth.authEnable(options));
    const unlessDone = (error: unknown): void => {
      if (!/already exists|user name|permission denied/i.test(messageOf(error))) throw error;
    };
    for (const step of steps) await this.#call(timeoutMs, (client, options) => step(client, options).catch(unlessDone));
  }

  watch(onChange: () => void, signal: AbortSignal): void {
    const watchOnce = async (): Promise<void> => {
      const stream = await this.#clients[this.#preferred]?.use(({ watchClient }) => watchClient.watch());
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

  /**
   * Takes the first answer of any member. Gives up at the deadline, once no member is left to ask, or once most have
   * refused. One refusal does not do, as that member may be behind or belong to another cluster.
   */
  async #call<T>(timeoutMs: number, call: Call<T>): Promise<T> {
    const deadline = new Deadline(this.#clock, timeoutMs);
    const hopeless = new Map<number, Cause>();
    const answer = deferred<T>();
    const answered = new AbortController();
    // All attempts on a frozen member may fail at once, and each then waits on this.
    setMaxListeners(0, answered.signal);
    const first = this.#preferred;
    let cause = NO_ANSWER;
    const isOver = (): boolean =>
      hopeless.size === this.#clients.length ||
      2 * [...hopeless.values()].filter(({ kind }) => kind === 'refused').length > this.#clients.length;

    const ask = async (member: number, client: EtcdClient): Promise<void> => {
      try {
        const options = { deadline: Date.now() + Math.min(ATTEMPT_MS, deadline.remainingMs) };
        answer.resolve(await client.use((etcd) => call(etcd, options)));
        if (!answered.signal.aborted) this.#preferred = member;
        answered.abort();
      } catch (error) {
        const found = causeOf(error);
        cause = moreTelling(cause, found);
        if (found.kind === 'closed' || found.kind === 'refused') hopeless.set(member, found);
        else await sleep(this.#clock, HEDGE_MS, answered.signal);
      }
    };
    for (let attempt = 0; !deadline.passed() && !this.#closed && !isOver(); attempt++) {
      const member = (first + attempt) % this.#clients.length;
      const client = this.#clients[member];
      if (!client || hopeless.has(member)) continue;
      const hedge = sleep(this.#clock, Math.min(HEDGE_MS, deadline.remainingMs), answered.signal);
      await Promise.race([ask(member, client), hedge]);
      if (answered.signal.aborted) return answer.promise;
    }
    answered.abort();
    throw new Fault('UNREACHABLE', `etcd at ${this.#clients.map(({ address }) => address).join(', ')}: ${cause.text}`);
  }
}
