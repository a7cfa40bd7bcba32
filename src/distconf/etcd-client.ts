import { isIP } from 'node:net';
import { checkServerIdentity } from 'node:tls';
import { Channel, type ChannelOptions, credentials } from '@grpc/grpc-js';
import { noop } from 'cockatiel';
import { Etcd3, type IOptions } from 'etcd3';
import type { EtcdAccess } from '../config/credentials.js';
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

/** gRPC would send an IP address as the server's name, which Node warns of, and later refuses. */
function overTls(endpoint: string, { ca, cert, key }: NonNullable<EtcdAccess['tls']>): object {
  const { host } = hostPort(endpoint);
  const secure = credentials.createSsl(ca, key, cert, {
    checkServerIdentity: (_, peer) => checkServerIdentity(host, peer),
  });
  return {
    'grpc.ssl_target_name_override': isIP(host) ? 'etcd' : host,
    channelFactoryOverride: (address: string, _: unknown, options: ChannelOptions) =>
      new Channel(address, secure, options),
  };
}

/** A client of one member, with no retries of its own. */
export class EtcdClient extends Etcd3 {
  /** `address` is where the endpoint is reached. */
  constructor(endpoint: string, address: string, { tls, login }: EtcdAccess) {
    const options: IOptions = {
      hosts: address,
      faultHandling: { global: noop, host: () => noop },
      grpcOptions: { ...CHANNEL_OPTIONS, ...(tls && overTls(endpoint, tls)) },
    };
    super({ ...options, ...(login && { auth: login }) });
    if (!login) return;
    // etcd3 logs in without a deadline, on a channel that lacks these options and is never closed.
    const getCredentialsFromHost = async (): Promise<string> => {
      const anonymous = new Etcd3(options);
      const asked = anonymous.auth.authenticate(
        { name: login.username, password: login.password },
        { deadline: Date.now() + ATTEMPT_MS },
      );
      return (await asked.finally(() => anonymous.close())).token;
    };
    Object.assign((this.pool as unknown as { authenticator: object }).authenticator, { getCredentialsFromHost });
  }
}
