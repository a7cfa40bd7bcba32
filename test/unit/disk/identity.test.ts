import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { encodeIdentity, migrateIdentityFile, readIdentityFile } from '../../../src/disk/identity.js';

const NAMES = { cluster: 'unit', node: 'a1', storeId: '0123456789abcdef' };

function fileWith(text: string) {
  const dir = mkdtempSync(join(tmpdir(), 'pilebridge-test-'));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  writeFileSync(join(dir, 'identity.json'), text);
  return join(dir, 'identity.json');
}

test('every flipped bit of an identity is damage, and most leave its node readable', async () => {
  const text = encodeIdentity(NAMES);
  const path = fileWith(text);
  const nodeAt = text.indexOf('"node"');
  for (let bit = 0; bit < 8 * text.length; bit++) {
    const [bytes, at] = [Buffer.from(text), bit >> 3];
    bytes[at] ^= 1 << (bit & 7);
    writeFileSync(path, bytes);
    const elsewhere = at < nodeAt || at >= nodeAt + '"node":"a1"'.length;
    expect(await readIdentityFile(path), String(bytes)).toMatchObject({
      damaged: true,
      ...(elsewhere && { node: 'a1' }),
    });
  }
});

test('format 1 migrates, also from halfway, and a newer format is refused', async () => {
  for (const padding of ['', ' '.repeat(9), ' '.repeat(99)]) {
    const path = fileWith(JSON.stringify({ format: 1, ...NAMES }) + padding);
    expect(await readIdentityFile(path)).toEqual({ ...NAMES, format: 1, damaged: false });
    await migrateIdentityFile(path, NAMES);
    expect(readFileSync(path, 'utf8').trim()).toBe(encodeIdentity(NAMES));
  }
  await expect(readIdentityFile(fileWith(JSON.stringify({ format: 3, ...NAMES })))).rejects.toThrow('has format 3');
});
