export const lengthOf = (parts: Buffer[]): number => parts.reduce((total, { length }) => total + length, 0);

/** Copies only if there are several parts. */
export const joined = (parts: Buffer[]): Buffer => (parts.length === 1 && parts[0] ? parts[0] : Buffer.concat(parts));

/** The bytes from `start` to `end` of the parts taken as one, without a copy. */
export function sliceOf(parts: Buffer[], start: number, end: number): Buffer[] {
  let at = 0;
  return parts.flatMap((part) => {
    const [from, to] = [Math.max(0, start - at), Math.min(part.length, end - at)];
    at += part.length;
    return from < to ? [part.subarray(from, to)] : [];
  });
}
