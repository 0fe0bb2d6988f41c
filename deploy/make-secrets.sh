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
if [ ! -s tokens ]; then
  [ -s ingest-token ] || draw ingest-token
  grant detector explain explain-token
  grant analysts explain,audit audit-token
  grant source ingest ingest-token
elif [ ! -s ingest-token ]; then
  # Only a new token is added to an existing list, so one that was taken off it stays off.
  draw ingest-token
  [ -z "$(tail -c 1 tokens)" ] || echo >>tokens
  grant source ingest ingest-token
fi
echo "The secrets are in $folder."
