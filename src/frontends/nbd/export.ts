import type { OpenedVolume } from '../../volumes/client/opener.js';
import type { Volume } from '../../volumes/client/volume.js';

export interface Device extends Pick<Volume, 'read' | 'zero' | 'flush' | 'map'> {
  /** The data comes in the parts in which it was received. */
  write(offset: number, data: Buffer[], sync: boolean): Promise<unknown>;
  /** Hears of each reply that has left, whose buffers may then be used again. */
  sent?(reply: Buffer[]): void;
}

/** What a client is told of an export. */
export interface Description {
  sizeBytes: number;
  readOnly: boolean;
  /** Whether a client may spread its requests over several connections. */
  multiConn: boolean;
  /** For a snapshot: those that its changes can be asked against. */
  others?: OpenedVolume['others'];
}

export interface Export extends Description {
  device: Device;
  hold: OpenedVolume['hold'];
  check?: OpenedVolume['check'];
}

/** What a server offers to one client. Each method may throw a `Refusal`. */
export interface Exports {
  names(): Promise<string[]>;
  /** Unlike `open`, it takes no hold. */
  describe(name: string): Promise<Description>;
  open(name: string): Promise<Export>;
  /** Answers an option of the server's own, or gives null for an unknown one. An export ends the negotiation. */
  extension?(option: number, data: Buffer): Promise<{ answer: Buffer; export?: Export } | null>;
}

/** An option is refused with this reply, and the negotiation goes on. */
export class Refusal extends Error {
  constructor(
    readonly reply: number,
    message: string,
  ) {
    super(message);
  }
}

/** A request fails with this error number, and the connection goes on. */
export class Failure extends Error {
  constructor(
    readonly errno: number,
    message: string,
  ) {
    super(message);
  }
}
