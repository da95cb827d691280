#!/bin/sh
# Usage: lmdb-writemap.sh on|off [EXEC-FLAGS]. As lmdb.sh, but LMDB writes through a shared mapping.
LMDB_WRITEMAP=1 exec "$(dirname "$0")/lmdb.sh" "$@"
