import { Distconf } from '../../dist/distconf/distconf.js';
import { newestFrom } from '../../dist/distconf/lineage.js';
import { EtcdQuorum } from '../../dist/distconf/quorum.js';
import { EtcdQuorums } from '../../dist/distconf/quorums.js';
import { reconcile } from '../../dist/distconf/reconcile.js';
import { committedIn, sideOf } from '../../dist/distconf/survey.js';
import { asPlanned } from '../../dist/operator/changes/edits.js';
import { PilebridgeError } from '../../dist/runtime/errors.js';
import { Fault, isFault } from '../../dist/runtime/fault.js';
import { hash } from 'node:crypto';

export const UNREACHABLE = Symbol('unreachable');

/**
 * One run of the real commit code, as a machine whose state is the answers that it has had. Each state is worked out
 * once, by running the code from its start against those answers.
 */
export class Writer {
  #states = new Map();

  /** `retry` is the writer that goes on if this one's attempt changes nothing. The operation `upkeep` is what a controller does about the proposals that it takes for abandoned. `file` is a cluster file to apply. */
  constructor(name, { spec, operation, unheard = [], own, file }, retry = null) {
    Object.assign(this, { name, spec, operation, unheard, own, file, retry });
  }

  removes(pile) {
    return (
      this.file !== undefined &&
      this.file.piles.every(({ name }) => name !== pile) &&
      this.spec.piles.some(({ name }) => name === pile)
    );
  }

  start() {
    return this.#stateFor(new Map());
  }

  /** `text` tells this answer from any other. */
  async after(state, call, answer, text) {
    const key = `${call.id}=${text}`;
    const answers = new Map(state.answers);
    // After a swap that answers no, the code reads again, and is where it was before the last read.
    if (answer === false && call.follows.includes(' get ')) answers.delete(call.follows);
    else answers.set(call.id, { answer, text });
    state.next.set(key, await this.#stateFor(answers));
    return state.next.get(key);
  }

  async #stateFor(answers) {
    const key = [...answers]
      .map(([id, { text }]) => `${id}=${text}`)
      .sort()
      .join();
    if (this.#states.has(key)) return this.#states.get(key);
    const state = { writer: this, answers, calls: [], outcome: null, proposals: [], next: new Map() };
    this.#run(state).then(
      (outcome) => (state.outcome = outcome),
      (error) =>
        (state.outcome =
          error instanceof PilebridgeError || isFault(error)
            ? { code: error.code, again: error.message.startsWith('Other changes') }
            : { error }),
    );
    await new Promise(setImmediate);
    // All that have ended alike are one state, whatever led there.
    const ending =
      state.outcome && JSON.stringify([state.outcome.code, state.outcome.again, state.outcome.id, state.proposals]);
    if (ending) state.calls = [];
    const known =
      (ending && this.#states.get(ending)) ?? Object.assign(state, { number: `${this.name}${this.#states.size}` });
    this.#states.set(key, known).set(ending ?? key, known);
    return known;
  }

  async #run(state) {
    const { spec, operation, name } = this;
    let [read, lists] = ['', 0];
    const clock = { wallMs: () => 0, monotonicMs: () => 0, after: () => () => {} };
    const seen = new Map();
    const open = (title, host) => {
      const quorum = host === 'w' ? title : host;
      let last = {};
      const ask = (method) => async (request) => {
        if (this.unheard.includes(quorum)) throw new Fault('UNREACHABLE', 'cut off');
        const kind = `${quorum} ${method}`;
        seen.set(kind, (seen.get(kind) ?? 0) + 1);
        const id = `${kind} ${seen.get(kind)}`;
        const follows = last.lists === lists ? last.id : '';
        lists += Number(method === 'list');
        last = { id, lists };
        if (!state.answers.has(id))
          return new Promise(() => state.calls.push({ id, quorum, method, request, follows }));
        const { answer } = state.answers.get(id);
        if (answer === UNREACHABLE) throw new Fault('UNREACHABLE', 'no answer');
        if (method === 'get') read += answer.value;
        return answer;
      };
      return new EtcdQuorum(
        title,
        { get: ask('get'), list: ask('list'), transact: ask('transact'), close() {} },
        clock,
      );
    };
    const quorums = new EtcdQuorums(this.file ?? spec, clock, (quorum, [endpoint]) =>
      open(quorum, endpoint.split(':')[0]),
    );
    // No witness is restored here, and its check only reads, so it would multiply the states to no end.
    quorums.checkWitness = async (survey) => survey;
    if (operation.kind === 'upkeep') {
      const survey = sideOf(await quorums.survey({ timeoutMs: 1000 }), this.own);
      const head = newestFrom(this.own, committedIn(survey));
      await quorums.spread(head, survey);
      await quorums.settle(survey, head, 0);
      return {};
    }
    // Configs that were planned from different facts must differ in their ids.
    const random = { fraction: () => 0, id: () => `${name}-${hash('md5', read).slice(0, 8)}` };
    const stores = new Map(
      this.own.nodes.map((node) => [node.name, { storeId: node.storeId, empty: true, level: this.own.level }]),
    );
    const edit = (draft) => reconcile(draft, this.file).differences;
    const { config, plan } = await new Distconf(quorums, clock, random).change({
      operation,
      actor: name,
      reason: operation.kind,
      timeoutMs: 0,
      stores: () => stores,
      amend: (draft) => {
        if (this.file) asPlanned(edit, edit(structuredClone(this.own)))(draft);
        state.proposals.push(draft.id);
      },
    });
    return { id: plan.changed ? config.id : null };
  }
}
