#!/usr/bin/env bash
# Runs PostgreSQL on a volume in whichever pile is the primary. On one host in each pile, as root:
#   PILEBRIDGE_CONFIG=/etc/pilebridge/cluster.yaml PILE=a pilebridge hook --pile a --exec /etc/pilebridge/follow-primary.sh
# The volume has an ext4 file system with the database in its folder "data".
#
# Nothing here has to be in time. The new primary's attach breaks the old one's hold, after which no write of the old
# database can land, however long it goes on running.
set -euo pipefail

: "${PILE:?Set PILE to the pile of this host}"
VOLUME=${VOLUME:-db}
HOLDER=${HOLDER:-$(hostname)}
MOUNT=${MOUNT:-/srv/$VOLUME}
RUN=${RUN:-/run/pilebridge-follow/$VOLUME}
# Without the kernel's client, nbdfuse and a loop device take its place.
DEVICE=${DEVICE:-/dev/nbd0}
PG_BIN=${PG_BIN:-$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -1)}
PG_OPTIONS=${PG_OPTIONS:-}
# Time for the other pile's database to stop cleanly after a switchover, which spares this one a crash recovery.
HANDOVER_SECONDS=${HANDOVER_SECONDS:-3}

pg_ctl() { (cd / && runuser -u postgres -- "$PG_BIN/pg_ctl" --pgdata "$MOUNT/data" --silent "$@"); }
# The process whose id is in a file, if that is still the one that was started.
runs() { [[ -f $RUN/$1.pid ]] && grep -qsF "$RUN/" "/proc/$(<"$RUN/$1.pid")/cmdline"; }
# Waits until a process that was just started has made its file.
await() { until [[ -s $2 ]]; do runs "$1" || [[ -s $2 ]] || return 1; sleep 0.1; done; }

launch() {
  setsid "${@:2}" </dev/null &
  echo $! >"$RUN/$1.pid"
  sleep 0.1
}

end() {
  if runs "$1"; then kill "$(<"$RUN/$1.pid")"; fi
  while runs "$1"; do sleep 0.1; done
  rm -f "$RUN/$1.pid"
}

# The kernel fails the requests that it has sent only when it is told to let go.
disconnect() {
  if [[ -e $RUN/connected ]]; then nbd-client -disconnect "$DEVICE" || true; fi
  rm -f "$RUN/connected"
}

start() {
  local loop
  sleep "$HANDOVER_SECONDS"
  # With --if-primary, a call that was frozen through a failover cannot take the volume back.
  launch attach pilebridge volume attach "$VOLUME" --socket "$RUN/nbd.sock" --holder "$HOLDER" \
    --force --if-primary "$PILE" --timeout 10s >"$RUN/uri"
  await attach "$RUN/uri"
  if [[ -b $DEVICE ]]; then
    nbd-client -unix "$RUN/nbd.sock" "$DEVICE" -timeout 86400
    touch "$RUN/connected"
    mount -t ext4 "$DEVICE" "$MOUNT"
  else
    touch "$RUN/disk"
    launch nbdfuse nbdfuse "$RUN/disk" --unix "$RUN/nbd.sock"
    await nbdfuse "$RUN/disk"
    loop=$(losetup --find --show "$RUN/disk")
    # Detached while it is mounted, the device goes with the mount.
    mount -t ext4 "$loop" "$MOUNT" || { losetup --detach "$loop" && false; }
    losetup --detach "$loop"
  fi
  # The other host's process id means nothing here, and the hold has shut that process out.
  rm -f "$MOUNT/data/postmaster.pid"
  pg_ctl start --wait --timeout 240 --log "$MOUNT/data/server.log" --options "$PG_OPTIONS"
  head -1 "$MOUNT/data/postmaster.pid" >"$RUN/postgres.pid"
}

stop() {
  local database
  database=$(cat "$RUN/postgres.pid" 2>/dev/null || true)
  if mountpoint -q "$MOUNT"; then
    # A disk that waits for a cluster that is out of reach lets nothing stop, until it is taken away.
    if ! timeout -k 1 20 bash -c "$(declare -f pg_ctl; declare -p PG_BIN MOUNT); pg_ctl stop --mode fast"; then
      end attach
      disconnect
      if [[ $(cat "/proc/$database/comm" 2>/dev/null) == postgres ]]; then kill -QUIT "$database"; fi
    fi
    timeout -k 1 20 bash -c 'until umount "$0" 2>/dev/null; do sleep 0.2; done' "$MOUNT" || {
      end attach
      disconnect
    }
    if mountpoint -q "$MOUNT"; then umount "$MOUNT"; fi
  fi
  disconnect
  umount --lazy "$RUN/disk" 2>/dev/null || true
  end nbdfuse
  end attach
  rm -f "$RUN"/{postgres.pid,uri}
}

mkdir -p "$RUN" "$MOUNT"
if [[ $1 != primary ]]; then
  stop
elif ! { runs attach && mountpoint -q "$MOUNT" && pg_ctl status; }; then
  stop
  start
fi
