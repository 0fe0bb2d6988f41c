#!/bin/sh
# Starts Redis with the settings that keep every accepted audit. Arguments go to redis-server.
set -eu

password=$(cat "$REDIS_PASSWORD_FILE")
if [ -z "$password" ]; then
  echo "Error: $REDIS_PASSWORD_FILE is empty. Put a password in it." >&2
  exit 1
fi

# The digest needs no quoting, whatever the password holds, and stdin keeps it out of `ps`.
exec redis-server - "$@" <<SETTINGS
user default on #$(printf %s "$password" | sha256sum | cut -d ' ' -f 1) ~* +@all
appendonly yes
appendfsync always
save ""
maxmemory-policy noeviction
SETTINGS
