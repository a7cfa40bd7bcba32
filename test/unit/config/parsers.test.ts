import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { parseClusterFile } from '../../../src/config/cluster-file.js';
import { decodeText } from '../../../src/config/decode.js';
import { parseKeysFile } from '../../../src/config/keys-file.js';
import { PilebridgeError } from '../../../src/runtime/errors.js';
import { holds, mangled, text, tried } from '../../support/properties.js';

test('a damaged file is read or refused with its line, and no refusal shows a secret', () => {
  const secret = 'Zq9Xw8Vu7Ts6Rp5On4';
  const keys = stringify({ version: 1, keys: [{ accessKey: 'KEY', secretKey: secret, buckets: ['one'] }] });
  const node = (name: string) => ({
    name,
    dataDir: name,
    interconnect: `${name}:1`,
    s3: `${name}:2`,
    admin: `${name}:3`,
  });
  const cluster = stringify({
    version: 1,
    name: 'x',
    piles: ['a', 'b'].map((name) => ({ name, etcd: [`${name}:4`], nodes: [node(name)] })),
  });
  for (const [valid, parse] of [
    [keys, parseKeysFile],
    [cluster, parseClusterFile],
  ]) {
    holds(mangled(valid), (file) => {
      const { message = 'file:1:1: ' } = tried(() => parse(Buffer.from(file), 'file'), PilebridgeError);
      expect(message).toMatch(/^file:\d+:\d+: /);
      expect(message).not.toMatch(/Zq9X|p5On4/);
    });
  }
  holds(text, (rest) => {
    const content = `v${rest.replaceAll('\r', '')}`.replace(/^v\0*/, 'v:');
    const wide = Buffer.from(content, 'utf16le');
    for (const encoded of [Buffer.from(content), Buffer.from(`\ufeff${content}`), wide, Buffer.from(wide).swap16()])
      expect(decodeText(encoded)).toBe(content);
  });
});

test('a keys file whose last entry was removed has no keys', () => {
  expect(parseKeysFile(Buffer.from('version: 1\nkeys:\n'), 'file')).toEqual([]);
});
