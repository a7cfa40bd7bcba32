import { refuse } from '../../piles/operations.js';
import { PilebridgeError } from '../../runtime/errors.js';
import type { Entry } from '../../tablets/catalog.js';

export const noSuchVolume = (name: string): PilebridgeError =>
  new PilebridgeError('USAGE', `There is no volume "${name}".`, '"pilebridge volume list" shows the volumes.');

export const noSuchSnapshot = (volume: string, name: string): PilebridgeError =>
  new PilebridgeError(
    'USAGE',
    `Volume ${volume} has no snapshot "${name}".`,
    `"pilebridge snapshot list ${volume}" shows its snapshots.`,
  );

/** Refuses a clone that is still being filled. */
export function requireWhole({ name, origin }: Entry): void {
  if (origin)
    throw refuse(
      `Volume ${name} is still being cloned from ${origin.name}.`,
      '"pilebridge repair status" shows how far it is.',
    );
}

/** Refuses to delete a snapshot that an unfinished clone is filled from. */
export function requireNoClone(entries: Entry[], tablet: number, snapshot: string): void {
  const clone = entries.find(({ origin }) => origin?.tablet === tablet && origin.snapshot === snapshot);
  if (clone?.origin)
    throw refuse(
      `Volume ${clone.name} is still being cloned from ${clone.origin.name}.`,
      `Wait for its end, or give it up with "pilebridge volume delete ${clone.name}".`,
    );
}
