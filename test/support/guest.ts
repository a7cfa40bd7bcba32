import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { scratch } from './real-cluster.js';

/** Where a kernel package is unpacked, with `depmod` run on it. */
const KERNEL_ROOT = process.env.PILEBRIDGE_GUEST_KERNEL ?? '/';
const MODULES = ['virtio_pci', 'virtio_blk', 'virtio_net', 'nbd', 'ext4'];

const output = (program: string, ...args: string[]) => execFileSync(program, args, { encoding: 'utf8' });
const boot = join(KERNEL_ROOT, 'boot');
export const kernel = existsSync(boot) ? readdirSync(boot).find((name) => name.startsWith('vmlinuz-')) : undefined;

/** QEMU's arguments for a guest that runs `script` with busybox and nbd-client. `files` maps its paths to the host's. */
export function guestRunning(script: string, files: Record<string, string>) {
  const dir = scratch();
  const root = join(dir, 'root');
  const copy = (from: string, to = from) => cpSync(from, join(root, to), { recursive: true, dereference: true });
  const release = kernel.replace('vmlinuz-', '');
  const depends = output('modprobe', '-d', KERNEL_ROOT, '-S', release, '--show-depends', '-a', ...MODULES);
  const modules = [...new Set(depends.match(/(?<=^insmod )\S+/gm))];
  for (const module of modules) copy(module, `/modules/${basename(module)}`);
  const nbdClient = output('which', 'nbd-client').trim();
  for (const library of output('ldd', nbdClient).match(/\/\S+/g)) copy(library);
  copy(nbdClient, '/real/nbd-client');
  copy(output('which', 'busybox').trim(), '/bin/busybox');
  for (const [to, from] of Object.entries(files)) copy(from, to);
  for (const folder of ['dev', 'proc', 'sys', 'tmp']) mkdirSync(join(root, folder));
  const init = [
    '#!/bin/busybox sh',
    '/bin/busybox --install -s /bin',
    'mount -t devtmpfs dev /dev; mount -t proc proc /proc; mount -t sysfs sys /sys',
    ...modules.map((module) => `insmod /modules/${basename(module)}`),
    'ifconfig eth0 10.0.2.15 up',
    // Busybox has a client of its own.
    'alias nbd-client=/real/nbd-client',
    script,
    'poweroff -f',
  ];
  writeFileSync(join(root, 'init'), `${init.join('\n')}\n`, { mode: 0o755 });
  execFileSync('sh', ['-c', 'find . | cpio --quiet -o -H newc > ../initrd'], { cwd: root });
  return [
    ...['-m', '512', '-cpu', 'max', '-nodefaults', '-nographic', '-no-reboot', '-serial', 'stdio'],
    ...['-kernel', join(boot, kernel), '-initrd', join(dir, 'initrd'), '-append', 'console=ttyS0 loglevel=5 panic=-1'],
  ];
}
