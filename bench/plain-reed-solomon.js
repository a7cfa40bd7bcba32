// The parity of block-4-2 by the textbook: one byte at a time, with logarithms. Tests and the benchmark compare with it.
const exponents = new Uint8Array(510);
const logarithms = new Uint8Array(256);
for (let power = 0, value = 1; power < 255; power++, value = (value << 1) ^ (value & 0x80 ? 0x11d : 0)) {
  exponents[power] = exponents[power + 255] = value;
  logarithms[value] = power;
}

export function plainSplit(blob) {
  const sizeBytes = Math.ceil(blob.length / 4);
  const data = [0, 1, 2, 3].map((slot) =>
    Buffer.concat([blob.subarray(slot * sizeBytes, (slot + 1) * sizeBytes)], sizeBytes),
  );
  const [plain, weighted] = [Buffer.alloc(sizeBytes), Buffer.alloc(sizeBytes)];
  for (const [slot, part] of data.entries()) {
    for (let at = 0; at < sizeBytes; at++) {
      plain[at] ^= part[at];
      if (part[at] !== 0) weighted[at] ^= exponents[logarithms[part[at]] + slot];
    }
  }
  return [...data, plain, weighted];
}
