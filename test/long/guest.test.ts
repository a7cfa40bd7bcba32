import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { attach, background } from '../support/background.js';
import { guestRunning, kernel } from '../support/guest.js';
import { startHaproxy } from '../support/haproxy.js';
import { lacks } from '../support/programs.js';
import { startCluster } from '../support/real-cluster.js';
import { succeeds } from '../support/volumes.js';

/** Each volume, and its device in the guest. */
const DISKS = { virtio: 'vda', balanced: 'vdb', kernel: 'nbd0' };
const GUIDE = readFileSync('docs/operating/clients.md', 'utf8');
const fromGuide = (pattern: RegExp) => pattern.exec(GUIDE)[0];

const SCRIPT = `
${fromGuide(/nbd-client a1\.dc1[^`]+/)
  .replace('a1.dc1.example', '10.0.2.101')
  .replace('a1.dc1.example', '127.0.0.1')}
echo "DIRECT $(head -c 5 /dev/nbd0)"
nbd-client -d /dev/nbd0
nbd-client 10.0.2.100 10809 /dev/nbd1 -timeout 86400
ln -sf nbd1 /dev/nbd0
dmesg -c > /dev/null
write() {
  count=0
  while [ ! -e /tmp/stop ]; do
    count=$((count + 1))
    head -c $((RANDOM * 4)) /dev/urandom > /tmp/$1
    cp /tmp/$1 /$1/$((count % 200)) && sync /$1/$((count % 200)) /$1 || echo "FAILED $1"
    md5sum < /tmp/$1 > /tmp/$1.$((count % 200))
    echo "SYNCED $1"
  done
}
for disk in ${Object.values(DISKS).join(' ')}; do
  mkdir /$disk && mount -t ext4 /dev/$disk /$disk || echo "FAILED to mount $disk"
  write $disk &
done
read line
touch /tmp/stop
wait
for disk in ${Object.values(DISKS).join(' ')}; do
  umount /$disk && echo 3 > /proc/sys/vm/drop_caches && mount -t ext4 /dev/$disk /$disk || echo "FAILED to mount again"
  for sum in /tmp/$disk.*; do md5sum < /$disk/\${sum##*.} | cmp -s - $sum || echo "FAILED $sum"; done
  umount /$disk && echo "INTACT $disk $(ls /tmp/$disk.* | wc -l)"
done
dmesg | grep -i error | sed 's/^/FAILED /'
nbd-client -d /dev/nbd1`;

test.skipIf(!kernel || ['qemu-system-x86_64', 'busybox', 'nbd-client', 'haproxy'].some(lacks))(
  'Linux writes to ext4 through a takedown, a killed site and a frozen site, with no error',
  async () => {
    const cluster = await startCluster({ secure: true, set: { drainGrace: '2s' } });
    const { dir, operator } = cluster;
    const certs = `${dir}/certs/nbd-client`;
    const uriOf = (name: string, node = 'a1') => `${cluster.node(node).nbd}/${name}?tls-certificates=${certs}`;
    await succeeds('mkfs.ext4', '-q', `${dir}/image`, '128M');
    for (const name of [...Object.keys(DISKS), 'disk']) await cluster.cli(`volume create ${name} --size 128MiB`);
    for (const name of Object.keys(DISKS)) await succeeds('nbdcopy', '--flush', `${dir}/image`, uriOf(name));
    await succeeds('sh', '-c', 'printf hello | nbdcopy - "$0"', uriOf('disk'));
    const { nbdPort } = await startHaproxy(cluster);
    await attach(cluster, `virtio --socket ${dir}/virtio.sock`);
    await attach(cluster, `kernel --listen 127.0.0.1:${nbdPort + 1}`);

    const forward = (host: number, port: number | string) =>
      `guestfwd=tcp:10.0.2.${host}:10809-cmd:busybox nc 127.0.0.1 ${port}`;
    const network = ['user,id=net,restrict=on', forward(100, nbdPort + 1), forward(101, new URL(uriOf('disk')).port)];
    const guest = background('qemu-system-x86_64', [
      ...guestRunning(SCRIPT, { '/etc/pilebridge/certs/nbd-client': certs }),
      ...['-netdev', network.join(), '-device', 'virtio-net-pci,netdev=net,romfile='],
      ...['-blockdev', fromGuide(/driver=nbd\S+unix\S+/).replace('/run/disk.sock', `${dir}/virtio.sock`)],
      ...['-device', 'virtio-blk-pci,drive=disk'],
      ...['-object', fromGuide(/tls-creds-x509\S+/).replace('/etc/pilebridge', dir)],
      '-blockdev',
      fromGuide(/driver=nbd\S+inet\S+/)
        .replace(/s3.example,server.port=\d+,export=disk/, `127.0.0.1,server.port=${nbdPort},export=balanced`)
        .replace('name=disk', 'name=balanced'),
      ...['-device', 'virtio-blk-pci,drive=balanced'],
    ]);
    const synced = () => Object.values(DISKS).map((disk) => guest.stdout.split(`SYNCED ${disk}`).length);
    const progress = async () => {
      const before = synced();
      const state = () =>
        synced().every((count, index) => count > before[index] + 10) || guest.stdout.slice(-2000) + guest.stderr;
      await expect.poll(state, { timeout: 180_000 }).toBe(true);
    };

    await progress();
    await operator.change({ kind: 'takedown', pile: 'a' });
    await progress();
    await operator.change({ kind: 'rejoin', pile: 'a' });
    await cluster.kill({ pile: 'b' });
    await operator.change({ kind: 'failover', piles: ['b'] });
    await progress();
    await cluster.start({ pile: 'b' });
    await operator.change({ kind: 'rejoin', pile: 'b' });
    await cluster.signal({ pile: 'a' }, 'SIGSTOP');
    await operator.change({ kind: 'failover', piles: ['a'] });
    await progress();
    await cluster.signal({ pile: 'a' }, 'SIGCONT');
    await progress();

    guest.child.stdin.write('stop\n');
    expect(await guest.exited).toBe(0);
    console.log(`Synced ${synced().join(', ')} files. ${guest.stdout.match(/INTACT \w+ \d+/g)?.join(', ')}`);
    expect(guest.stdout.match(/FAILED.*|DIRECT \w*|INTACT \w+/g)).toEqual([
      'DIRECT hello',
      ...Object.values(DISKS).map((disk) => `INTACT ${disk}`),
    ]);
    for (const name of Object.keys(DISKS)) {
      await succeeds('nbdcopy', uriOf(name, 'b1'), `${dir}/${name}.img`);
      await succeeds('e2fsck', '-f', '-n', `${dir}/${name}.img`);
    }
  },
);
