#!/bin/sh
# Writes random secrets into a folder, by default deploy/secrets. Those that exist are kept.
set -eu

folder=${1:-$(dirname "$0")/secrets}
mkdir -p "$folder"
cd "$folder"
# Compose mounts each file with its own mode, for containers that run as other users. So the files
# are readable, and the folder is what keeps them private.
chmod 700 .
umask 022

draw() { od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$1"; }
grant() { printf '%s: %s %s\n' "$1" "$2" "$(cat "$3")" >>tokens; }

for name in redis-password grafana-password explain-token audit-token; do
  [ -s "$name" ] || draw "$name"
done
if [ -s tokens ]; then is_new_list=false; else is_new_list=true; fi
if $is_new_list; then
  grant detector explain explain-token
  grant analysts explain,audit audit-token
fi
# Only a new token is added to an existing list, so one that was taken off it stays off.
add() {
  if [ ! -s "$3" ]; then draw "$3"; elif ! $is_new_list; then return 0; fi
  [ -z "$(tail -c 1 tokens)" ] || echo >>tokens
  grant "$@"
}
add source ingest ingest-token
add moderators explain,decide decide-token
add modellers audit,detectors detectors-token
add privacy erase erase-token
echo "The secrets are in $folder."
