export interface HostPort {
  host: string;
  port: number;
}

/** Reads `host:port` or `[v6]:port`. */
export function parseAddress(address: string): HostPort | null {
  const match = /^(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+)):([1-9]\d{0,4})$/i.exec(address);
  const host = match?.[1] ?? match?.[2];
  const port = Number(match?.[3]);
  return host !== undefined && port <= 65535 ? { host, port } : null;
}

export const isLoopback = (host: string): boolean => /^(127(\.\d+){3}|localhost|::1)$/.test(host);

/** Addresses that are dialled through another one, such as a tunnel or a relay. */
export type Routes = Record<string, string>;

export function routed(routes: Routes, address: string): string {
  return routes[address] ?? address;
}
