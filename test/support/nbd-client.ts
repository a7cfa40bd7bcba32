import { connect } from 'node:net';
import { onTestFinished } from 'vitest';
import { pack } from '../../dist/frontends/nbd/protocol.js';
import { Wire } from '../../dist/frontends/nbd/wire.js';

export const [READ, WRITE, DISC, FLUSH, TRIM] = [0, 1, 2, 3, 4];
export const FUA = 1;
export const string = (text: string) => Buffer.concat([pack([4, Buffer.byteLength(text)]), Buffer.from(text)]);

/** A bare client with simple replies, which sends whatever it is told to. */
export class NbdClient {
  readonly wire: Wire;
  sizeBytes = 0;
  readonly #waiting = new Map();
  #cookie = 0;
  #hangup: Error | null = null;

  private constructor(url: string) {
    const { port, searchParams } = new URL(url);
    const socket = connect(
      port ? { host: '127.0.0.1', port: Number(port), noDelay: true } : { path: searchParams.get('socket') },
    );
    this.wire = new Wire(socket);
    onTestFinished(() => void socket.destroy());
  }

  static async greet(url: string, flags = 3) {
    const client = new NbdClient(url);
    await client.wire.read(18);
    await client.wire.write(pack([4, flags]));
    return client;
  }

  /** By NBD_OPT_EXPORT_NAME, which the real clients in the tests do not use. */
  static async open(url: string, name: string, flags = 3) {
    const client = await NbdClient.greet(url, flags);
    await client.wire.write(Buffer.from('IHAVEOPT'), pack([4, 1]), string(name));
    client.sizeBytes = Number((await client.wire.read(flags & 2 ? 10 : 134)).readBigUInt64BE());
    client.#receive().catch((error) => {
      client.#hangup = error;
      client.#waiting.forEach(({ reject }) => reject(error));
    });
    return client;
  }

  /** The type of the last reply. Errors are counted from 1, negated. */
  async option(option: number, data = Buffer.alloc(0)) {
    await this.wire.write(Buffer.from('IHAVEOPT'), pack([4, option], [4, data.length]), data);
    for (;;) {
      const header = await this.wire.read(20);
      const type = header.readUInt32BE(12);
      await this.wire.read(header.readUInt32BE(16));
      if (type === 1 || type > 2 ** 31) return type === 1 ? type : 2 ** 31 - type;
    }
  }

  request(
    command: number,
    offset: number | bigint,
    what: number | Buffer,
    flags = 0,
  ): Promise<{ errno: number; data: Buffer }> {
    if (this.#hangup) return Promise.reject(this.#hangup);
    const [cookie, length] = [++this.#cookie, typeof what === 'number' ? what : what.length];
    void this.wire.write(
      pack([4, 0x25609513], [2, flags], [2, command], [8, cookie], [8, offset], [4, length]),
      ...(typeof what === 'number' ? [] : [what]),
    );
    return new Promise((resolve, reject) =>
      this.#waiting.set(cookie, { resolve, reject, length: command === READ ? length : 0 }),
    );
  }

  async must(...request: Parameters<NbdClient['request']>) {
    const { errno, data } = await this.request(...request);
    if (errno !== 0) throw new Error(`NBD error ${errno}`);
    return data;
  }

  async #receive() {
    for (;;) {
      const header = await this.wire.read(16);
      const [errno, cookie] = [header.readUInt32BE(4), Number(header.readBigUInt64BE(8))];
      const { resolve, length } = this.#waiting.get(cookie);
      const data = await this.wire.read(errno === 0 ? length : 0);
      this.#waiting.delete(cookie);
      resolve({ errno, data });
    }
  }
}
