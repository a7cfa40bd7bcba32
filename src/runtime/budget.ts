/** Bounds what is in flight. Callers are admitted in order, and one that exceeds the whole budget goes alone. */
export class Budget {
  readonly #capacity: number;
  readonly #waiting: { amount: number; admit: () => void }[] = [];
  #used = 0;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  async spend<T>(amount: number, work: () => Promise<T>): Promise<T> {
    if (this.#waiting.length === 0 && this.#fits(amount)) this.#used += amount;
    else await new Promise<void>((admit) => this.#waiting.push({ amount, admit }));
    try {
      return await work();
    } finally {
      this.#used -= amount;
      for (let next = this.#waiting[0]; next && this.#fits(next.amount); next = this.#waiting[0]) {
        this.#waiting.shift();
        this.#used += next.amount;
        next.admit();
      }
    }
  }

  #fits(amount: number): boolean {
    return this.#used === 0 || this.#used + amount <= this.#capacity;
  }
}
