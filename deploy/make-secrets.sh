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

for name in redis-password grafana-password explain-token audit-token; do
  [ -s "$name" ] || od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$name"
done
[ -s tokens ] ||
  printf 'explain %s\nexplain,audit %s\n' "$(cat explain-token)" "$(cat audit-token)" >tokens
echo "The secrets are in $folder."
