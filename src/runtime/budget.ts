/** Bounds what is in flight. Callers are admitted in order, and one that exceeds the whole budget goes alone. */
export class Budget {
  readonly #capacity: number;
  readonly #waiting: { amount: number; admit: () => void }[] = [];
  #used = 0;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  async spend<T>(amount: number, work: () => Promise<T>): Promise<T> {
    const admitted = this.acquire(amount);
    if (admitted) await admitted;
    try {
      return await work();
    } finally {
      this.release(amount);
    }
  }

  /** Null if there is nothing to wait for. */
  acquire(amount: number): Promise<void> | null {
    if (this.#waiting.length > 0 || !this.#fits(amount))
      return new Promise((admit) => this.#waiting.push({ amount, admit }));
    this.#used += amount;
    return null;
  }

  release(amount: number): void {
    this.#used -= amount;
    for (let next = this.#waiting[0]; next && this.#fits(next.amount); next = this.#waiting[0]) {
      this.#waiting.shift();
      this.#used += next.amount;
      next.admit();
    }
  }

  #fits(amount: number): boolean {
    return this.#used === 0 || this.#used + amount <= this.#capacity;
  }
}
