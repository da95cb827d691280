#!/bin/sh
# Usage: verdicts.sh BROWNOUT_SIM [ROW-PREFIX]
# Prints the manual's table of servers and stores, with each cause on standard error, and fails if the
# manual says anything else. Needs micromamba, and Debian 12's eatmydata, git, librocksdb-dev and postgresql.
set -eu
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
ln -s "$(realpath "$1")" "$work/brownout-sim"
only=${2:-}
cd "$(dirname "$0")"
root=../../../..
PATH=$work:$PATH:/usr/lib/postgresql/15/bin

verdict() {
    status=0
    echo "$name, syncs $1, $2:" >&2
    set -- "./$script" "$1" --profile "$2" --states "$states" --out "$work/out" --json
    [ -z "$release" ] || set -- "$root/public-bugs/releases.py" "$release" "$@"
    "$@" > "$work/json" || status=$?
    [ "$status" -le 1 ] || { printf 'no verdict'; return; }
    python3 - "$work/json" <<'PYTHON'
import json, sys
run = json.load(open(sys.argv[1]))
for failure in run["failures"]:
    print("  {kind}: {message}\n    {checker}".format(**failure), file=sys.stderr)
word = ", ".join(sorted({failure["kind"] for failure in run["failures"]})) or "passes"
print(word + ("" if run["exhaustive"] else " (sampled)"), end="")
PYTHON
}

wrong=0
row() {
    name=$1 script=$2 states=$3 release=${4:-}
    case $name in "$only"*) ;; *) return ;; esac
    line="| $name | $(verdict on posix) | $(verdict on ext4-ordered) | $(verdict off ext4-ordered) |"
    echo "$line"
    grep -qF -- "$line" "$root"/docs/reference/verdicts.md || { echo "  ^ the manual differs" >&2; wrong=1; }
}

row git git.sh 300
row Valkey valkey.sh 100 "conda valkey-server=9.1.0"
row PostgreSQL postgres.sh 30
row etcd etcd.sh 30 "debian etcd-server=3.4.23* etcd-client=3.4.23*"
row LMDB lmdb.sh 100 "pypi lmdb==3.0.0"
row "LMDB, \`writemap\`" lmdb-writemap.sh 100 "pypi lmdb==3.0.0"
row RocksDB rocksdb.sh 200
row DuckDB duckdb.sh 20 "pypi duckdb==2.0.1"
exit "$wrong"
