// The options that `volume attach` adds to NBD. Each carries JSON, and is answered with JSON before the acknowledgement.
import { z } from 'zod';
import { Refusal } from './export.js';
import { OPTION_REPLY } from './protocol.js';

/** Far above the numbers that the protocol gives out. Both begin with "pb" in ASCII. */
export const ATTACH_OPTION = {
  /** Asks for a volume's `Standing`. */
  ask: 0x70620001,
  /** Ends the negotiation, with structured replies and `base:allocation`. */
  open: 0x70620002,
};

const word = z.string().max(256);

export const questionSchema = z.object({
  name: word,
  after: z.object({ id: word, generation: z.number(), epoch: word }).nullable(),
});

export const openingSchema = z.object({
  name: word,
  /** Null for reading only. */
  claim: z
    .object({ holder: word, instance: word, after: word, force: z.boolean(), ifPrimary: word.optional() })
    .nullable(),
});

export type Question = z.output<typeof questionSchema>;
export type Opening = z.output<typeof openingSchema>;

export interface Opened {
  sizeBytes: number;
  /** The client must send all its unflushed changes again, before anything else. */
  replay: boolean;
}

export const encodeOption = (value: object): Buffer => Buffer.from(JSON.stringify(value));

export function decodeOption<T>(schema: z.ZodType<T>, data: Buffer): T {
  try {
    return schema.parse(JSON.parse(data.toString()));
  } catch {
    throw new Refusal(OPTION_REPLY.invalid, 'The option is malformed.');
  }
}
