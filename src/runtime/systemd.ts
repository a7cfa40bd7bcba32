const [AF_UNIX, SOCK_DGRAM] = [1, 2];

/** Tells systemd that a service of `Type=notify` is ready. Node has no Unix datagram sockets, so libc sends it. */
export async function notifyReady(): Promise<void> {
  const path = process.env['NOTIFY_SOCKET'];
  if (!path || process.platform !== 'linux') return;
  const libc = (await import('koffi')).default.load(null);
  // A leading "@" stands for the zero byte of an abstract name.
  const address = Buffer.concat([Buffer.from(Uint16Array.of(AF_UNIX).buffer), Buffer.from(path.replace(/^@/, '\0'))]);
  const message = Buffer.from('READY=1');
  const socket = libc.func('int socket(int, int, int)')(AF_UNIX, SOCK_DGRAM, 0) as number;
  libc.func('long sendto(int, void *, size_t, int, void *, int)')(
    socket,
    message,
    message.length,
    0,
    address,
    address.length,
  );
  libc.func('int close(int)')(socket);
}
