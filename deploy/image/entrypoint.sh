#!/bin/sh
# Runs the given command with the image's compiled kernels. numba ignores a cache that it cannot
# write to, so they are copied to one that it can.
set -eu

if ! { mkdir -p "$NUMBA_CACHE_DIR" && cp -R "$(dirname "$0")/../kernels/." "$NUMBA_CACHE_DIR"; }; then
  echo "Warning: cannot write to $NUMBA_CACHE_DIR, so the kernels are compiled at each start." \
    "Mount a writable folder there or above it." >&2
fi
exec "$@"
