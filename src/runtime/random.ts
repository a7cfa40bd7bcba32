import { randomBytes } from 'node:crypto';

export interface Random {
  /** Sixteen hexadecimal digits. */
  id(): string;
  /** In [0, 1). */
  fraction(): number;
}

export const systemRandom: Random = {
  id: () => randomBytes(8).toString('hex'),
  fraction: () => Math.random(),
};
