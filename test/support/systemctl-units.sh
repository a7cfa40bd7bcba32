#!/bin/bash
# Stands in for systemd where it cannot run: it starts a unit's command, with its drop-ins, as the unit's user.
set -eu
shopt -s nullglob
field() {
  cat "/etc/systemd/system/${unit%@*}@.service" "/etc/systemd/system/$unit.service.d/"*.conf |
    sed -n "s/%i/${unit#*@}/g; s/^$1=//p" | tail -1
}
runs() { [ -f "$pid" ] && grep -qs '^State:.[^Z]*$' "/proc/$(cat "$pid")/status"; }
stop() {
  if runs; then kill "$(cat "$pid")"; fi
  while runs; do sleep 0.1; done
}
start() {
  if runs; then return; fi
  install -d -o "$(field User)" "/var/lib/$(field StateDirectory)"
  cd /
  env -i PATH=/usr/local/bin:/usr/bin SETTINGS="$(field EnvironmentFile)" sh -ac '. "${SETTINGS:-/dev/null}"; exec "$@"' sh \
    setpriv --reuid "$(field User)" --regid "$(field User)" --clear-groups $(field ExecStart) \
    >> "/run/units/$unit.log" 2>&1 < /dev/null &
  echo $! > "$pid"
}
verb=$1
shift
for name; do
  [[ $name == *@* ]] || continue
  # A pattern stands for the units that have been started.
  for pid in /run/units/$name.pid; do
    unit=$(basename "$pid" .pid)
    case $verb in
      enable | start) start ;;
      stop) stop ;;
      restart) stop && start ;;
      *) exit 1 ;;
    esac
  done
done
