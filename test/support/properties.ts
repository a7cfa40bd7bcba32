import fc from 'fast-check';
import { S3Error } from '../../src/frontends/s3/errors.js';

export const RUNS = { seed: 1, numRuns: 300 };

const odd = fc.constantFrom(...'/%+&<>"\' ?=#;.\r\n\t\0\x7f\ufffe', '..', '&amp;', ']]>');
export const text = fc.string({
  unit: fc.oneof(odd, fc.string({ unit: 'binary', minLength: 1, maxLength: 1 })),
  maxLength: 30,
});
export const bytes = (maxLength: number) => fc.uint8Array({ maxLength, size: 'max' }).map(Buffer.from);
export const holds = (...args) => fc.assert(fc.property(...args), RUNS);
/** A valid text with a piece cut out, and another put in. */
export const mangled = (valid: string) =>
  fc
    .tuple(fc.nat(valid.length), fc.nat(8), text)
    .map(([at, cut, piece]) => valid.slice(0, at) + piece + valid.slice(at + cut));
/** The result, or the refusal. Any other error fails the test. */
export function tried(parse: () => unknown, Refusal = S3Error) {
  try {
    return parse();
  } catch (error) {
    if (error instanceof Refusal) return error;
    throw error;
  }
}
