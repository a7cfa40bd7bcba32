import { X509Certificate } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readRevocationList } from '../../../dist/config/revocation-list.js';
import { guideFolder } from '../../support/cluster-file.js';
import { exec, lacks } from '../../support/programs.js';

test('certs init makes only what a changed file calls for, and keeps the names of --host', async () => {
  const { dir, cli, read, edit } = await guideFolder();
  const issued = async (flags = '') =>
    (await cli(`certs init${flags}`)).written.filter((file) => file.endsWith('.pem'));
  const names = (holder: string) => new X509Certificate(read(`certs/${holder}.pem`)).subjectAltName;
  expect((await cli('certs init')).written).toEqual([]);
  expect(await issued(' --host S3.example --host *.s3.example --host fd00:0::1')).toHaveLength(4);
  expect(await issued(' --host s3.example')).toEqual([]);
  const extra = 'DNS:s3.example, DNS:*.s3.example, IP Address:FD00:0:0:0:0:0:0:1';

  edit(/192.0.2.2:(?=\d+[2-9]\b)/g, '192.0.2.9:');
  expect(await issued()).toEqual(['etcd-b.pem', 'node-b2.pem']);
  edit(
    /$/,
    '  - { name: c, etcd: c:2379, nodes: [{ name: c1, dataDir: /srv/c1, interconnect: c:1, s3: c:2, admin: c:3 }] }',
  );
  expect(await issued()).toEqual(['etcd-c.pem', 'node-c1.pem']);
  expect([names('node-b2'), names('node-c1')]).toEqual([`IP Address:192.0.2.9, ${extra}`, `DNS:c, ${extra}`]);

  writeFileSync(join(dir, 'certs/operator.pem'), read('certs/operator.pem').slice(0, 100));
  writeFileSync(join(dir, 'certs/witness.key'), read('certs/etcd-a.key'));
  rmSync(join(dir, 'certs/node-a2.key'));
  expect(await issued()).toEqual(['operator.pem', 'witness.pem']);

  // As in a folder of the first release.
  rmSync(join(dir, 'certs/hosts.txt'));
  await cli('certs init --renew');
  expect(names('node-a1')).toBe(`IP Address:192.0.2.1, ${extra}`);
  await cli('certs init --host https://s3.example', 2);
});

test.skipIf(lacks('openssl'))(
  'certs revoke writes a list that OpenSSL accepts, and says what is wrong with a name',
  async () => {
    const { dir, cli } = await guideFolder();
    const certs = join(dir, 'certs');
    for (const [line, words] of [
      ['a1', 'Did you mean "node-a1"'],
      ['../ca', 'no certificate of'],
      ['ca', 'A CA cannot be revoked'],
      ['--serial xyz', 'not a serial number'],
      ['operator --serial 01', 'Say which'],
    ])
      expect(Object.values((await cli(`certs revoke ${line} --yes`, 2)).error).join()).toContain(words);
    expect((await cli('certs revoke node-a1 --replaced --yes')).changed).toBe(false);
    for (const serial of ['00:0a:bc', 'ff01']) await cli(`certs revoke --serial ${serial} --yes`);
    const [{ serial }] = (await cli('certs revoke node-a1 --yes')).revoked;
    expect([...readRevocationList(join(certs, 'revoked.crl')).entries.keys()]).toEqual(['ABC', 'FF01', serial]);
    const verify = async (holder: string) =>
      (
        await exec('openssl', [
          'verify',
          '-crl_check',
          '-CAfile',
          `${certs}/ca.pem`,
          '-CRLfile',
          `${certs}/revoked.crl`,
          `${certs}/${holder}.pem`,
        ])
      ).output;
    expect([await verify('node-a1'), await verify('node-a2')]).toEqual([
      expect.stringContaining('revoked'),
      expect.stringMatching(/: OK\n$/),
    ]);
    expect(readFileSync(join(certs, 'nbd-client/revoked.crl'))).toEqual(readFileSync(join(certs, 'revoked.crl')));
    expect((await cli('config render', 2)).error.message).toContain('node-a1.pem is revoked');
    rmSync(join(certs, 'ca.key'));
    expect((await cli('certs revoke operator --yes', 2)).error.hint).toContain('where the keys of the CAs are kept');
  },
);
