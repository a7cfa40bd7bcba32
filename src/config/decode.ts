/** Reads UTF-8 or UTF-16, with or without a byte-order mark. A byte that is neither becomes U+FFFD. */
export function decodeText(bytes: Buffer): string {
  const [first, second] = bytes;
  // Without a mark, the zero half of the first ASCII character gives UTF-16 away.
  const encoding =
    (first === 0xff && second === 0xfe) || (first !== 0 && second === 0)
      ? 'utf-16le'
      : (first === 0xfe && second === 0xff) || first === 0
        ? 'utf-16be'
        : 'utf-8';
  return new TextDecoder(encoding).decode(bytes).replace(/\r\n?/g, '\n');
}
