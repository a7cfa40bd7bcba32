import { randomBytes } from 'node:crypto';
import { cpSync, createReadStream, mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { exec, lacks } from '../support/programs.js';
import { scratch, startCluster } from '../support/real-cluster.js';
import { sdk } from '../support/s3-client.js';

test.skipIf(['aws', 'rclone', 'restic', 's3cmd'].some(lacks))(
  'ordinary clients store a folder over TLS through a switchover, and find it whole after a failover',
  async () => {
    const cluster = await startCluster({ secure: true });
    const { accessKey, secretKey, caFile } = cluster.credentials;
    const [home, endpoint] = [scratch(), cluster.node('a1').s3];
    const folder = join(home, 'folder');
    for (const name of ['src', 'docs', 'test'])
      cpSync(new URL(`../../${name}`, import.meta.url), join(folder, name), { recursive: true });
    mkdirSync(join(folder, 'odd'));
    for (const [name, size] of [
      ['empty', 0],
      ['a b+c%20&(é) 日本', 5],
      ['large', 70 << 20],
    ])
      writeFileSync(join(folder, 'odd', name), randomBytes(size));
    const host = new URL(endpoint).host;
    writeFileSync(
      join(home, '.s3cfg'),
      `[default]\naccess_key=${accessKey}\nsecret_key=${secretKey}\nhost_base=${host}\nhost_bucket=${host}\nca_certs_file=${caFile}\nbucket_location=us-east-1\n`,
    );
    const env = {
      PATH: process.env.PATH,
      HOME: home,
      LANG: 'C.UTF-8',
      AWS_ACCESS_KEY_ID: accessKey,
      AWS_SECRET_ACCESS_KEY: secretKey,
      AWS_DEFAULT_REGION: 'us-east-1',
      AWS_EC2_METADATA_DISABLED: 'true',
      AWS_MAX_ATTEMPTS: '1',
      RESTIC_PASSWORD: 'test',
    };
    const remote = {
      TYPE: 's3',
      PROVIDER: 'Other',
      ENDPOINT: endpoint,
      ACCESS_KEY_ID: accessKey,
      SECRET_ACCESS_KEY: secretKey,
    };
    for (const [key, value] of Object.entries(remote)) env[`RCLONE_CONFIG_PB_${key}`] = value;
    const flags = {
      aws: ['--endpoint-url', endpoint, '--ca-bundle', caFile],
      rclone: ['--ca-cert', caFile, '--retries', '1', '--low-level-retries', '1', '--s3-upload-cutoff', '10M'],
      restic: ['--cacert', caFile, '--repo', `s3:${endpoint}/restic`],
      s3cmd: ['--stop-on-error'],
      diff: [],
    };
    const sh = async (line: string) => {
      const [program, ...args] = line.split(' ');
      const { code, output } = await exec(program, [...flags[program], ...args], env);
      expect(code, `${line}\n${output.slice(-3000)}`).toBe(0);
      expect(output).not.toMatch(/retrying/i);
      return output;
    };
    const files = readdirSync(folder, { recursive: true }).filter((name) => statSync(join(folder, name)).isFile());
    const s3 = sdk(cluster, 'a1');

    for (const line of ['aws s3 mb s3://aws', 'rclone mkdir pb:rclone', 'restic init', 's3cmd mb s3://s3cmd'])
      await sh(line);
    let stored = 0;
    const storing = Promise.all([
      sh(`aws s3 sync --no-progress ${folder} s3://aws`),
      sh(`rclone sync ${folder} pb:rclone`),
      sh(`restic backup ${folder}`),
      sh(`s3cmd sync ${folder}/ s3://s3cmd/`),
      (async () => {
        for (const Key of files)
          stored += Number(
            Boolean(await s3.putObject({ Bucket: 'test', Key, Body: createReadStream(join(folder, Key)) })),
          );
      })(),
    ]);
    await expect.poll(async () => (await s3.listObjectsV2({ Bucket: 'aws' })).KeyCount).toBeGreaterThan(0);
    await cluster.cli('switchover --new-primary b --yes');
    expect(stored).toBeLessThan(files.length);
    await storing;

    await cluster.kill({ pile: 'b' });
    await cluster.cli('failover --pile b --yes');
    expect(await sh(`aws s3 sync ${folder} s3://aws`)).toBe('');
    for (const line of [
      'aws s3 cp --no-progress s3://aws/odd/large s3://aws/moved',
      'aws s3 mv --no-progress s3://aws/moved s3://aws/odd/large',
      `aws s3 sync --no-progress s3://aws ${home}/aws`,
      `diff -r ${folder} ${home}/aws`,
      `rclone check --download ${folder} pb:rclone`,
      'rclone touch pb:rclone/odd/large',
      'rclone move pb:rclone/odd pb:rclone/moved',
      `rclone check ${folder}/odd pb:rclone/moved`,
      'restic check --read-data',
      's3cmd cp s3://s3cmd/odd/empty s3://s3cmd/odd/copy',
      's3cmd del s3://s3cmd/odd/copy',
      `s3cmd sync s3://s3cmd/ ${home}/s3cmd/`,
      `diff -r ${folder} ${home}/s3cmd`,
      'aws s3 rb --force s3://aws',
      'rclone purge pb:rclone',
      's3cmd rb --recursive s3://s3cmd',
    ])
      await sh(line);
    for (const Key of files)
      expect(
        (await buffer((await s3.getObject({ Bucket: 'test', Key })).Body)).equals(
          await buffer(createReadStream(join(folder, Key))),
        ),
        Key,
      ).toBe(true);
    expect((await s3.listBuckets()).Buckets.map(({ Name }) => Name)).toEqual(['restic', 'test']);
  },
);

test.skipIf(lacks('restic'))('restic signs its chunks over plain HTTP, and they are checked', async () => {
  const dir = scratch();
  const cluster = await startCluster({}, dir);
  writeFileSync(cluster.config, 'security: { keys: keys.yaml }\n', { flag: 'a' });
  const { accessKey, secretKey } = await cluster.cli('keys create');
  await cluster.kill({ node: 'a1' });
  await cluster.start({ node: 'a1' });
  expect((await cluster.s3('a1', 'GET', '/')).status).toBe(403);
  const env = {
    PATH: process.env.PATH,
    HOME: dir,
    AWS_ACCESS_KEY_ID: accessKey,
    AWS_SECRET_ACCESS_KEY: secretKey,
    RESTIC_PASSWORD: 'test',
  };
  for (const args of [['init'], ['backup', new URL('../../src', import.meta.url).pathname], ['check', '--read-data']])
    expect(await exec('restic', ['--repo', `s3:${cluster.node('a1').s3}/restic`, ...args], env)).toMatchObject({
      code: 0,
    });
});
