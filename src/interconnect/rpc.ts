/** Calls between nodes. A call to the node itself skips the network. */
export interface Rpc {
  call(node: string, service: string, method: string, request: unknown, lane?: Lane): Promise<unknown>;
}

/** Bulk copies have a connection of their own, so that they never queue in front of pings and clients. */
export type Lane = 'main' | 'bulk';

/** An object whose every method is `call`. It is made once for each method, not for each use. */
// eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- the caller names the remote interface
export function stub<Service extends object>(call: (method: string, request: unknown) => Promise<unknown>): Service {
  const methods = new Map<string | symbol, unknown>([['then', undefined]]);
  return new Proxy({} as Service, {
    get(_, method) {
      if (!methods.has(method)) methods.set(method, (request: unknown) => call(String(method), request));
      return methods.get(method);
    },
  });
}

/** The method of a service, if it has one of its own by that name. */
export function methodOf(service: object | undefined, name: string): ((...args: unknown[]) => unknown) | null {
  return service && Object.hasOwn(service, name) ? ((service as Record<string, () => unknown>)[name] ?? null) : null;
}
