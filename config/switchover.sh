#!/usr/bin/env bash
# Moves service to another pile, and moves it back if the result is not healthy.
#
#   switchover.sh PILE [CHECK...]
#
# CHECK is a command of your own, such as a smoke test, that must pass afterwards. The cluster file is taken from
# PILEBRIDGE_CONFIG. Exit 0: PILE serves. Exit 10: it was moved back. Any other code is that of the step that failed.
set -euo pipefail

target=${1:?Usage: switchover.sh PILE [CHECK...]}
shift
timeout=${TIMEOUT:-2min}

listing=$(pilebridge list --format csv)
old=$(awk -F, '$2 == "PRIMARY" { print $1 }' <<<"$listing")
generation=$(awk -F, 'NR == 2 { print $3 }' <<<"$listing")

if [[ $old == "$target" ]]; then
  echo "Pile $target is PRIMARY already."
  exit 0
fi

echo "== Checking"
pilebridge status --check
pilebridge switchover --new-primary "$target" --expect-generation "$generation" --dry-run

echo "== Moving service from pile $old to pile $target"
# With the generation, nothing happens if the cluster has changed since it was checked.
code=0
pilebridge switchover --new-primary "$target" --expect-generation "$generation" --reason "switchover.sh" --yes --no-wait || code=$?
# Exit 5 means that it may have been committed, which the wait finds out.
[[ $code == 0 || $code == 5 ]] || exit "$code"

if pilebridge wait --pile "$target" --state PRIMARY --timeout "$timeout" && pilebridge status --check && "${@:-true}"; then
  echo "== Pile $target serves"
  exit 0
fi

echo "== Moving service back to pile $old" >&2
# The first undoes a switchover that is still under way, and the second one that has finished.
# Naming the target leaves a scheduled switchover to another pile alone.
pilebridge switchover --cancel --new-primary "$target" --reason "switchover.sh gave up" --timeout "$timeout" --yes || [[ $? == 3 ]]
pilebridge switchover --new-primary "$old" --reason "switchover.sh gave up" --timeout "$timeout" --yes
exit 10
