/** Seeded randomness (SplitMix32). It also serves as the product's `Random`. */
export class Dice {
  #state;

  constructor(seed) {
    this.#state = Math.imul(seed, 0x2c1b3c6d) | 0;
  }

  fraction() {
    let mixed = (this.#state = (this.#state + 0x9e3779b9) | 0);
    mixed = Math.imul(mixed ^ (mixed >>> 16), 0x21f0aaad);
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return ((mixed ^ (mixed >>> 15)) >>> 0) / 2 ** 32;
  }

  id() {
    return [0, 1]
      .map(() =>
        this.below(2 ** 32)
          .toString(16)
          .padStart(8, '0'),
      )
      .join('');
  }

  below(bound) {
    return Math.floor(this.fraction() * bound);
  }

  chance(probability) {
    return this.fraction() < probability;
  }

  pick(items) {
    return items[this.below(items.length)];
  }

  /** From `[weight, item]` pairs. */
  weighted(pairs) {
    let left = this.fraction() * pairs.reduce((total, [weight]) => total + weight, 0);
    return pairs.find(([weight]) => (left -= weight) < 0)[1];
  }

  /** Each order of magnitude is as likely. */
  between(least, most) {
    return least * (most / least) ** this.fraction();
  }
}
