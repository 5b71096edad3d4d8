#!/usr/bin/env bash
# Builds DSSP and measures it beside its peers, in about 20 minutes. Arguments choose parts: see --help.
# It needs Linux, and Debian's victoria-metrics, influxdb and mosquitto.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH="$PATH:/usr/sbin"
for peer in victoria-metrics influxd mosquitto; do
    command -v $peer >/dev/null || { echo "$peer is missing: apt-get install victoria-metrics influxdb mosquitto" >&2; exit 1; }
done
cargo build --locked --release -p dssp -p dssp-bench
built=${CARGO_TARGET_DIR:-target}/release
# Where /tmp is in memory, a commit there would cost nothing.
mkdir -p "$built/tmp"
TMPDIR=$(realpath "$built/tmp") exec "$built/dssp-bench" speed "$built/dssp" "$@"
