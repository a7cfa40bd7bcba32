import { isIP } from 'node:net';
import { checkServerIdentity } from 'node:tls';
import { Channel, type ChannelOptions, credentials } from '@grpc/grpc-js';
import { noop } from 'cockatiel';
import { Etcd3, type IOptions } from 'etcd3';
import type { EtcdAccess } from '../config/credentials.js';
import { messageOf } from '../runtime/errors.js';
import { hostPort } from '../runtime/transport.js';

export const ATTEMPT_MS = 2000;

const CHANNEL_OPTIONS = {
  'grpc.enable_http_proxy': 0,
  'grpc.use_local_subchannel_pool': 1,
  'grpc.initial_reconnect_backoff_ms': 100,
  'grpc.max_reconnect_backoff_ms': 500,
  // etcd drops clients that ping more often than every 5 s.
  'grpc.keepalive_time_ms': 10_000,
  'grpc.keepalive_timeout_ms': 3000,
};

/**
 * A token names a place in etcd's log, and etcd waits until it has got there. One that was restored or emptied lets
 * every call with an older token time out, and never says that the token is bad.
 */
const STALE_TOKEN = /DEADLINE_EXCEEDED|deadline exceeded|revision of auth store is old|user name is empty/;

interface Authenticator {
  getCredentialsFromHost(): Promise<string>;
  invalidateMetadata(): void;
}

/** gRPC would send an IP address as the server's name, which Node warns of, and later refuses. */
function overTls(endpoint: string, { trust, ca }: NonNullable<EtcdAccess['tls']>): object {
  const { host } = hostPort(endpoint);
  const { identity } = trust;
  const secure = credentials.createSsl(ca?.value ?? identity.ca, identity.key, identity.cert, {
    checkServerIdentity: (_, peer) =>
      trust.refuses(peer) ? new Error('its certificate is revoked') : checkServerIdentity(host, peer),
  });
  return {
    'grpc.ssl_target_name_override': isIP(host) ? 'etcd' : host,
    channelFactoryOverride: (address: string, _: unknown, options: ChannelOptions) =>
      new Channel(address, secure, options),
  };
}

/** A connection to one member, with no retries of its own. */
class Connection extends Etcd3 {
  constructor(endpoint: string, address: string, { tls, login }: EtcdAccess, onLogin: () => void) {
    const options: IOptions = {
      hosts: address,
      faultHandling: { global: noop, host: () => noop },
      grpcOptions: { ...CHANNEL_OPTIONS, ...(tls && overTls(endpoint, tls)) },
    };
    super({ ...options, ...(login && { auth: { username: login.username, password: '' } }) });
    if (!login) return;
    // etcd3 logs in without a deadline, on a channel that lacks these options and is never closed.
    this.authenticator.getCredentialsFromHost = async (): Promise<string> => {
      const anonymous = new Etcd3(options);
      const asked = anonymous.auth.authenticate(
        { name: login.username, password: login.password.value },
        { deadline: Date.now() + ATTEMPT_MS },
      );
      const { token } = await asked.finally(() => anonymous.close());
      onLogin();
      return token;
    };
  }

  get authenticator(): Authenticator {
    return (this.pool as unknown as { authenticator: Authenticator }).authenticator;
  }
}

/** A client of one member. It connects anew after a renewal or a revocation, and logs in anew after a timeout. */
export class EtcdClient {
  #connection: Connection | null = null;
  #madeWith: unknown[] = [];
  /** A token that is new or has just worked is kept. Logins are costly, and would make a slow etcd slower. */
  #trustedUntilMs = 0;

  /** `address` is where the endpoint is reached. */
  constructor(
    private readonly endpoint: string,
    readonly address: string,
    private readonly access: EtcdAccess,
  ) {}

  async use<T>(call: (etcd: Etcd3) => Promise<T>): Promise<T> {
    const connection = this.#connect();
    try {
      const result = await call(connection);
      this.#trustToken();
      return result;
    } catch (error) {
      if (performance.now() >= this.#trustedUntilMs && STALE_TOKEN.test(messageOf(error))) {
        this.#trustToken();
        connection.authenticator.invalidateMetadata();
      }
      throw error;
    }
  }

  close(): void {
    this.#connection?.close();
  }

  readonly #trustToken = (): void => {
    this.#trustedUntilMs = performance.now() + ATTEMPT_MS;
  };

  #connect(): Connection {
    const { tls } = this.access;
    const parts = [tls?.trust.identity, tls?.trust.revoked.size, tls?.ca?.value];
    if (this.#connection && parts.every((part, index) => part === this.#madeWith[index])) return this.#connection;
    this.close();
    this.#madeWith = parts;
    return (this.#connection = new Connection(this.endpoint, this.address, this.access, this.#trustToken));
  }
}
