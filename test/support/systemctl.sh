#!/bin/sh
# Stands in for systemd where it cannot run: it starts a unit's command as the unit's user, and stops it with SIGTERM.
set -eu
for unit; do :; done
[ "$1" != disable ] || exit 0
pid=$HOST_ROOT/$unit.pid
if [ "$1" = restart ]; then
  kill "$(cat "$pid")"
  while grep -qs '^State:.[^Z]*$' "/proc/$(cat "$pid")/status"; do sleep 0.1; done
fi
field() { sed -n "s/%i/${unit#*@}/g; s/^$1=//p" "/etc/systemd/system/${unit%@*}@.service"; }
install -d -o "$(field User)" "/var/lib/$(field StateDirectory)"
cd /
env -i PATH=/usr/local/bin:/usr/bin $(cat $(field EnvironmentFile) /dev/null) \
  setpriv --reuid "$(field User)" --regid "$(field User)" --clear-groups $(field ExecStart) \
  >> "$HOST_ROOT/$unit.log" 2>&1 < /dev/null &
echo $! > "$pid"
