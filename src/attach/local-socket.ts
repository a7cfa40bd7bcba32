import { lstat, rm } from 'node:fs/promises';
import { connect, type Server } from 'node:net';
import { resolve } from 'node:path';
import { isLoopback, parseAddress } from '../runtime/address.js';
import { hasCode, messageOf, PilebridgeError } from '../runtime/errors.js';

/** Linux cuts a longer one short. */
const MAX_PATH_BYTES = 107;

/** A Unix socket, or a TCP address. */
export type LocalAddress = { socket: string } | { listen: string };

const usage = (message: string, hint: string): PilebridgeError => new PilebridgeError('USAGE', message, hint);

/** Removes the socket that a killed process left. Any other file stays, and makes the listening fail. */
async function removeIfStale(path: string): Promise<void> {
  if (!(await lstat(path).catch(() => null))?.isSocket()) return;
  const stale = await new Promise<boolean>((done) => {
    const probe = connect(path, () => done(!probe.destroy()));
    probe.on('error', (error) => done(hasCode(error, 'ECONNREFUSED')));
  });
  if (stale) await rm(path, { force: true });
}

function listen(server: Server, what: string, options: object): Promise<void> {
  return new Promise((done, fail) => {
    server.on('error', (error) =>
      fail(usage(`Cannot listen on ${what}: ${messageOf(error)}`, 'Stop what uses it, or choose another.')),
    );
    server.listen(options, done);
  });
}

/** Listens for the clients of one volume, and returns its URI. Whoever can connect can use the volume. */
export async function listenLocally(
  server: Server,
  address: LocalAddress,
  volume: string,
  insecure: boolean,
): Promise<string> {
  if ('socket' in address) {
    const path = resolve(address.socket);
    if (Buffer.byteLength(path) > MAX_PATH_BYTES)
      throw usage(`The path ${path} is too long for a socket.`, `Use at most ${MAX_PATH_BYTES} bytes.`);
    await removeIfStale(path);
    await listen(server, path, { path });
    return `nbd+unix:///${volume}?socket=${path.split('/').map(encodeURIComponent).join('/')}`;
  }
  const parsed = parseAddress(address.listen);
  if (!parsed) throw usage(`"${address.listen}" is not an address.`, 'Write it as in 127.0.0.1:10809.');
  if (!isLoopback(parsed.host) && !insecure)
    throw usage(
      `Anyone who reaches ${address.listen} could use the volume, without a certificate.`,
      'Use --socket or a loopback address. On a trusted network, "insecure: true" in the cluster file allows it.',
    );
  await listen(server, address.listen, parsed);
  return `nbd://${address.listen}/${volume}`;
}
