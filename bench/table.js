import { median } from './support.js';

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 3);
export const SECONDS = Number(process.env.BENCH_SECONDS ?? 3);

export const rounded = (value) => Number(value.toPrecision(3)).toLocaleString('en');
/** The median, and half the range as a part of it. */
export const summary = (values) =>
  `${rounded(median(values))} ±${Math.round((50 * (Math.max(...values) - Math.min(...values))) / median(values))}%`;
export const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);

/** Measures each side in turn, and begins each round with another. Returns each side's values. */
export async function alternate(...sides) {
  const values = sides.map(() => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (let turn = 0; turn < sides.length; turn++) {
      const side = (round + turn) % sides.length;
      values[side].push(await sides[side]());
    }
  }
  return values;
}

/** Prints a row, and returns the ratio of the medians. */
export async function compare(work, ours, peer) {
  const [own, other] = await alternate(ours, peer);
  const ratio = median(own) / median(other);
  row(work, summary(own), summary(other), rounded(ratio));
  return ratio;
}

export async function timeMs(work) {
  const startMs = performance.now();
  await work();
  return performance.now() - startMs;
}
