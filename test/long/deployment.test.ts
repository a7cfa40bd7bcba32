import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { blocksUnder, FIRST_STEPS, followGuide, lacksHosts, startHosts } from '../support/hosts.js';

const READ_BACK =
  'pilebridge get first/os-release $HOST_ROOT/back; cmp $HOST_ROOT/back /etc/os-release; rm $HOST_ROOT/back';

test.skipIf(lacksHosts)(
  'the deployment guide leads to a cluster that survives the loss of a host, and grows',
  async () => {
    const hosts = await startHosts(1, 2, 3, 4);
    const [a, b, witness, c] = hosts;
    let blocks = await followGuide(hosts, ...FIRST_STEPS);
    expect(await a.run('pilebridge config render; pilebridge etcd init; sh hosts/push.sh --start')).toMatch(
      /Nothing had to change.*The witness is ready.*192.0.2.3 has its files/s,
    );
    expect(await witness.run('echo /etc/pilebridge/* /etc/pilebridge/certs/* | sed "s,/etc/pilebridge/,,g"')).toContain(
      'certs etcd-witness-2379.env certs/ca.pem certs/revoked.crl certs/witness.key certs/witness.pem\n',
    );
    expect(await b.run('cd /etc/pilebridge; echo $(stat -c %n:%U:%a certs/*.key keys.yaml etcd-password)')).toContain(
      'certs/etcd-b.key:pilebridge:600 certs/node-b1.key:pilebridge:600 certs/node-b2.key:pilebridge:600 ' +
        'certs/operator.key:root:600 keys.yaml:pilebridge:600 etcd-password:pilebridge:600\n',
    );
    expect(await b.run('grep -i compact /run/units/pilebridge-etcd@b-2379.log')).toMatch(
      /AUTO_COMPACTION_RETENTION=1h/,
    );
    blocks += await followGuide(hosts, 'Upgrade', 'An etcd that lost its data');

    await a.run('ip link set link0 down');
    await b.run(`pilebridge failover --pile a --yes; ${READ_BACK}`);
    await a.run('ip link set link0 up');
    expect(await b.run('until pilebridge rejoin --pile a --yes; do sleep 1; done; pilebridge list')).toContain(
      'Pile a: SYNCHRONIZED',
    );

    await b.run(`
    kill -9 $(cat /run/units/*.pid); systemctl stop 'pilebridge*@*'
    rm -r /etc/pilebridge /etc/systemd/system/pilebridge* /var/lib/pilebridge /srv/drive?/*
    umount /srv/drive2`);
    await a.run('pilebridge failover --pile b --yes');
    expect(await a.run('sh hosts/push.sh --start || echo exit $?')).toMatch(
      /Mount \/srv\/drive2 first.*192.0.2.3 has its files.*Not installed on: 192.0.2.2.*exit 1/s,
    );
    await b.run('test ! -e /srv/drive2/b2; mount /srv/drive2');
    blocks += await followGuide(hosts, 'A lost host');
    await b.run(`pilebridge switchover --new-primary b --yes; ${READ_BACK}`);

    blocks += await followGuide(hosts, 'Hosts that come later');
    const asUser = `cd /etc/pilebridge/certs
    etcdctl --endpoints 192.0.2.4:2379 --cacert ca.pem --cert operator.pem --key operator.key --user pilebridge:$(cat ../etcd-password)`;
    await c.run(`${asUser} get /pilebridge/main/any`);
    expect(await c.run(`${asUser} get /pilebridge/other/any || true`)).toContain('permission denied');
    expect(readFileSync('docs/operating/deployment.md', 'utf8').match(/```sh/g)).toHaveLength(
      blocks + blocksUnder('deployment.md', 'One member of several').length,
    );
  },
);

test.skipIf(lacksHosts)(
  "the guide's mirror-2 pile runs alone, gets a new etcd member, and bears the loss of a server",
  async () => {
    const hosts = await startHosts(1, 11, 21);
    const [first, second, third] = hosts;
    await followGuide(hosts, 'Install');
    const [pile] = blocksUnder('deployment.md', 'Other shapes', 'yaml');
    const [describing] = blocksUnder('deployment.md', 'Describe the cluster');
    await first.run(describing.replace(/^witness:[^]*^END$/m, `piles:\n${pile}END`));
    await followGuide(hosts, 'Start it');

    await third.run("systemctl stop 'pilebridge-etcd@*'; rm -r /etc/pilebridge /var/lib/pilebridge");
    await followGuide(hosts, 'One member of several');
    await first.run('kill -9 $(cat /run/units/*.pid)');
    await second.run(`until pilebridge put /etc/os-release first/again; do sleep 1; done; ${READ_BACK}`);
  },
);
