import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { blocksUnder, FIRST_STEPS, followGuide, lacksHosts, startHosts } from '../support/hosts.js';

const PAGE = 'runbooks/certificates.md';

test.skipIf(lacksHosts)('the runbook for certificates runs as written under load, and restarts no node', async () => {
  const hosts = await startHosts(1, 2, 3);
  const [a, b] = hosts;
  await followGuide(hosts, ...FIRST_STEPS);
  const nodes = 'cat /run/units/pilebridge@*.pid | xargs ps -o pid=';
  const before = [await a.run(nodes), await b.run(nodes)];
  await b.run(`
    cd $HOST_ROOT; touch failures
    while [ ! -e enough ]; do pilebridge put /etc/os-release first/ >> puts 2>> failures || true; sleep 1; done &`);
  await a.run('cp -r certs /root/old');
  let count = 0;
  const follow = async (heading: string) => {
    for (const block of blocksUnder(PAGE, heading)) await a.run(block).then(() => (count += 1));
  };
  const etcdTakes = async (folder: string, ca = 'certs') => {
    const tls = `--cacert ${ca}/ca.pem --cert ${folder}/operator.pem --key ${folder}/operator.key`;
    const read = `etcdctl --endpoints 192.0.2.3:2379 ${tls} --user pilebridge:$(cat etcd-password) get /pilebridge/main/any`;
    return (await a.run(`if ${read}; then echo TAKEN; fi`)).includes('TAKEN');
  };

  await follow('Renew');
  expect(await etcdTakes('/root/old')).toBe(true);
  await follow('Revoke');
  expect([await etcdTakes('/root/old'), await etcdTakes('certs')]).toEqual([false, true]);
  expect(await b.run('pilebridge doctor')).toContain('The lists agree, and have 2 certificates');

  await a.run('cp -r certs /root/renewed; rm certs/*ca.key');
  await follow('Replace the CAs');
  expect([await etcdTakes('/root/renewed'), await etcdTakes('certs')]).toEqual([false, true]);
  // The whole folder is lost, and another is begun from what host B has.
  await a.run(
    'cd /root; rm -r cluster; mkdir cluster; cd cluster; ssh root@192.0.2.2 "tar c -C /etc/pilebridge ." | tar x',
  );
  for (const block of blocksUnder(PAGE, 'Replace the CAs')) await a.run(block);
  await b.run('pilebridge switchover --new-primary b --yes; pilebridge doctor');
  expect(await b.run('touch enough; wait $!; echo "failures: $(cat failures)."; tail -1 puts')).toMatch(
    /^failures: \.\n.*1 object/,
  );
  expect([await a.run(nodes), await b.run(nodes)]).toEqual(before);
  expect(readFileSync(`docs/operating/${PAGE}`, 'utf8').match(/```sh/g)).toHaveLength(count);
});
