// The package is pinned, because later releases crash on Node 20. This one ships no types.
declare module 'fs-native-extensions' {
  export function tryLock(fd: number): boolean;
  export function trim(fd: number, offset: number, length: number): Promise<void>;
}
