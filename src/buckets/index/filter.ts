// A Bloom filter for the keys of one leaf. It lets about one absent key in 300 pass. Its hash is part of the format.
const [BITS_PER_KEY, PROBES] = [12, 8];

/** FNV-1a, with MurmurHash3's last step, since keys often differ only at their end. */
export function hashOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193);
  return mixed(hash);
}

function mixed(hash: number): number {
  const once = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return twice ^ (twice >>> 16);
}

const bitOf = (hash: number, probe: number, bits: number): number =>
  (mixed(hash + Math.imul(probe, 0x9e3779b9)) >>> 1) % bits;

export function filterOf(keys: string[]): string {
  const bytes = Buffer.alloc(Math.ceil((keys.length * BITS_PER_KEY) / 8));
  for (const key of keys) {
    for (let [hash, probe] = [hashOf(key), 0]; probe < PROBES; probe++) {
      const bit = bitOf(hash, probe, 8 * bytes.length);
      bytes[bit >>> 3] = (bytes[bit >>> 3] ?? 0) | (1 << (bit & 7));
    }
  }
  return bytes.toString('latin1');
}

export function mayHave(filter: string, hash: number): boolean {
  for (let probe = 0; probe < PROBES; probe++) {
    const bit = bitOf(hash, probe, 8 * filter.length);
    if (!(filter.charCodeAt(bit >>> 3) & (1 << (bit & 7)))) return false;
  }
  return true;
}
