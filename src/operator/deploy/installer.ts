import { dirname } from 'node:path';
import { CA } from '../../config/credentials.js';
import { shellWord } from '../../runtime/text.js';
import type { Bundle, Part } from './bundle.js';

export const INSTALLER = 'install.sh';
export const PUSHER = 'push.sh';

const ACCESS: Record<Part['reader'], string> = { all: 'root 644', pilebridge: 'pilebridge 600', root: 'root 600' };

const PREAMBLE = `#!/bin/sh
# Written by "pilebridge config render". It puts this folder's files in place, and is safe to repeat.
# With --start it also enables the units, and starts those that do not run. It restarts nothing.
set -eu
umask 022
cd "$(dirname "$0")"
fail() { echo "$1" >&2; exit 2; }
case "\${1-}" in '' | --start) ;; *) fail 'The only option is --start.' ;; esac
[ "$(id -u)" = 0 ] || fail 'Run this as root.'
need() { command -v "$1" > /dev/null || fail "Install $1 on this host first."; }

# A running node or etcd sees the old file or the new, never a part of it.
put() {
  mkdir -p "$(dirname "$4")"
  install -o "$1" -m "$2" "$3" "$4.new"
  sync "$4.new"
  mv -f "$4.new" "$4"
}

# The folder is made on the drive, never on the bare mount point beneath it.
data() {
  path=$1
  while [ "$path" != / ]; do
    if findmnt --fstab --mountpoint "$path" > /dev/null && ! mountpoint -q "$path"; then fail "Mount $path first."; fi
    path=$(dirname "$path")
  done
  mkdir -p "$1"
  chown pilebridge "$1"
}
`;

/** A script for root on the host. */
export function installerOf({ parts, dataDirs, units }: Bundle): string {
  const lines = [
    ...(units.length > dataDirs.length ? ['need etcd'] : []),
    ...(dataDirs.length > 0 ? ['need pilebridge'] : []),
    'id pilebridge > /dev/null 2>&1 || useradd --system --home-dir /var/lib/pilebridge --shell /usr/sbin/nologin pilebridge',
    ...dataDirs.map((path) => `data ${shellWord(path)}`),
    ...parts.map(({ name, target, reader }) => `put ${ACCESS[reader]} ${shellWord(name)} ${shellWord(target)}`),
    // "certs init" makes the folder for its owner alone, and may have run on this very host.
    ...parts
      .filter(({ name }) => name === `certs/${CA}.pem`)
      .map(({ target }) => `chmod 755 ${shellWord(dirname(target))}`),
    'systemctl daemon-reload',
    `[ $# = 0 ] || systemctl enable --now ${units.map(shellWord).join(' ')}`,
  ];
  return `${PREAMBLE}\n${lines.join('\n')}\n`;
}

/** A script that runs each host's installer there. One host that is down must not keep a revocation from the others. */
export function pusherOf(hosts: string[]): string {
  return `#!/bin/sh
# Written by "pilebridge config render". It installs each host's folder there, by ssh as root.
# Usage: sh ${PUSHER} [--start] [HOST...]. Without a host it takes all.
set -u
cd "$(dirname "$0")" || exit
option= failed=
[ "\${1-}" != --start ] || { option=$1; shift; }
[ $# -gt 0 ] || set -- ${hosts.map(shellWord).join(' ')}
for host; do
  case $host in -* | .* | */*) false ;; *) [ -f "$host/${INSTALLER}" ] ;; esac || { echo "There is no host $host." >&2; exit 2; }
done
unpack='folder=$(mktemp -d) && trap "rm -r $folder" EXIT && tar xof - -C "$folder"'
for host; do
  if tar cf - -C "./$host" . | ssh -o ConnectTimeout=10 "root@$host" "$unpack && sh \\$folder/${INSTALLER} $option"
  then echo "$host has its files."
  else failed="$failed $host"
  fi
done
[ -z "$failed" ] || { echo "Not installed on:$failed. Run this again for them." >&2; exit 1; }
`;
}
