/** A point in the order of a volume's acknowledged writes. */
export type Mark = [generation: number, writes: number];

export const isAfter = (left: Mark, right: Mark): boolean => (left[0] - right[0] || left[1] - right[1]) > 0;
export const latest = (left: Mark, right: Mark): Mark => (isAfter(left, right) ? left : right);
