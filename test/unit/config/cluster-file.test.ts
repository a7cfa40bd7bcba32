import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { loadClusterFile, parseClusterFile } from '../../../src/config/cluster-file.js';

const clean = `version: 1
name: unit
piles:
  - name: "007"
    state: PRIMARY
    etcd: [one.test:2379]
    nodes:
      - name: a1
        dataDir: /data
        interconnect: one.test:1
        s3: one.test:2
        admin: one.test:3
  - name: b
    etcd: [two.test:2379]
    nodes:
      - { name: b1, dataDir: /data, interconnect: two.test:1, s3: two.test:2, admin: two.test:3 }
`;
const parse = (text: string | Buffer) => parseClusterFile(Buffer.from(text), 'c.yaml');

test.each([
  ['a byte-order mark', `\ufeff${clean}`],
  ['UTF-16LE', Buffer.from(`\ufeff${clean}`, 'utf16le')],
  ['UTF-16BE without a mark', Buffer.from(clean, 'utf16le').swap16()],
  ['a no-break space in a comment', `# the\u00a0 file\n${clean}`],
  ['CRLF', clean.replaceAll('\n', '\r\n')],
  ['a number for a name', clean.replace('"007"', '007')],
  ['a state in lower case', clean.replace('PRIMARY', 'primary')],
  ['anchors and merges', `x-node: &node { dataDir: /data }\n${clean.replaceAll('dataDir: /data', '<<: *node')}`],
])('%s reads like the clean file', (_, text) => expect(parse(text)).toEqual(parse(clean)));

test.each([
  ['dataDir: /data\n', 'datadir: /data\n', 'c.yaml:9:9: unknown key "datadir"; did you mean "dataDir"?'],
  ['name: b1', 'name: a1', 'c.yaml:16:11: the node name "a1" is used twice (see line 8)'],
  ['s3: one.test:2', 's3: one.test:1', 'c.yaml:11:9: the address one.test:1 is used twice'],
  ['two.test:2379', 'one.test:2379', 'c.yaml:14:12: the etcd endpoint one.test:2379 is shared by two piles'],
  ['    state', '\u00a0 \u00a0 state', 'c.yaml:5:1: this is a no-break space (U+00A0)'],
  ['name: unit', 'name:\u00a0unit', 'c.yaml:2:6: this is a no-break space'],
  ['name: unit', 'name: unit\u200b', 'c.yaml:2:11: this is a zero-width space'],
  ['version: 1', '```yaml\nversion: 1', 'c.yaml:1:1: this line is a Markdown fence'],
  ['admin: two.test:3 }', 'admin: two.test:3 }\n```', 'c.yaml:17:1: this line is a Markdown fence'],
  ['    state', '\tstate', 'c.yaml:5:1: a tab indents this line'],
  ['name: unit', 'name: unit\nauto: { failover: yes }', 'c.yaml:3:9: automatic failover needs a witness'],
  [
    'name: unit',
    'name: unit\nauto: { failover: maybe }',
    'c.yaml:3:9: "failover" is "maybe", but must be true or false',
  ],
  ['name: unit', 'name: unit\nwitness: { etcd: one.test:2379 }', 'is shared by a pile and the witness'],
  ['state: PRIMARY', 'redundancy: Mirror-3', 'c.yaml:5:5: mirror-3 needs 3 or more nodes, and this pile has 1'],
  ['state: PRIMARY', 'redundancy: raid5', 'must be none, mirror-2, mirror-3 or block-4-2'],
  [
    'name: b1,',
    'name: b0, rack: r, dataDir: /0, interconnect: x:1, s3: x:2, admin: x:3 }\n      - { name: b1,',
    'c.yaml:17:9: this node has no "rack"',
  ],
  ['version: 1', 'version: 2', 'c.yaml:1:1: the file has version 2'],
  ['name: unit', 'name: *nowhere', 'c.yaml:2:7: the alias *nowhere has no anchor'],
  ['name: unit', 'name: unit\nsettings: { lagTimeout: 5 }', 'c.yaml:3:13: "lagTimeout" is "5", but must be a duration'],
])('%j typed as %j', (right, wrong, message) => expect(() => parse(clean.replace(right, wrong))).toThrow(message));

test.each(readdirSync('config').filter((name) => name.endsWith('.yaml')))('the example %s is valid', async (name) => {
  expect((await loadClusterFile(`config/${name}`)).piles.length).toBeGreaterThan(1);
});
