#!/usr/bin/env bash
# Latest-value queries on two edges, alone and beside month-long raw scans of the same edges. Nothing is stretched.
set -euo pipefail
dssp=$(realpath "${1:?usage: scans.sh PATH-TO-DSSP}")
work=$(mktemp -d)
cd "$work"
export XDG_STATE_HOME="$work/state"
unset DSSP_PROFILE
jobs=()
trap 'kill "${jobs[@]}" 2>/dev/null; wait; rm -rf "$work"' EXIT

printf '[[domain]]\nname = "farm"\n' >site.toml
printf '[[domain.edge]]\nname = "%s"\narea = "farm/%s"\nworkers = 1\n' a a b b >>site.toml
printf '[[class]]\nname = "latest"\nshare = 1\nslo = "p99=100ms"\n' >latest.toml
"$dssp" up site.toml --dir data >/dev/null &
jobs+=($!)
timeout 60 sh -c 'until [ -e data/endpoints.json ]; do sleep 0.1; done'
for edge in a b; do "$dssp" publish --mqtt "farm/$edge" --simulate --kinds temperature --history 30d --count 1; done

latest() { "$dssp" load temperature --workload latest.toml --rate 100 --for 20s || [ $? = 3 ]; }
echo "Alone:"
latest
for slo in none p99=1s; do
    echo "Beside a scan of each edge, with --slo $slo:"
    for edge in a b; do
        # Each scan is followed by the next, until the load has ended.
        (until [ -e "ended-$slo" ]; do
            "$dssp" query temperature --area "farm/$edge" --last 30d --slo "$slo" --timeout 1m --format csv | wc -l >>"scans-$slo"
        done) &
        jobs+=($!)
    done
    latest
    touch "ended-$slo"
    wait "${jobs[@]: -2}"
    echo "The scans gave these numbers of lines: $(xargs <"scans-$slo")"
done
