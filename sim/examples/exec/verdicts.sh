#!/bin/sh
# Usage: verdicts.sh BROWNOUT_SIM [ROW-PREFIX]
# Runs every example under every profile, prints the table of docs/reference/verdicts.md, and fails if the
# manual says anything else. Needs cargo, cc, python3, sqlite3 and LevelDB's headers.
set -eu
sim=$(realpath "$1")
only=${2:-}
cd "$(dirname "$0")"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cc replace.c -o "$work/replace"
cc leveldb.c -lleveldb -o "$work/leveldb"
target=${CARGO_TARGET_DIR:-$PWD/../../../target}
case $only in
    "" | f*) cargo build --quiet --release --package brownout-sim --example bare-fjall --target-dir "$target" ;;
esac
PATH=$target/release/examples:$PATH

# The checkers exit with 3 for lost acknowledged data and with 4 for a state that is corrupt.
verdict() {
    profile=$1 check=$2
    shift 2
    rm -rf "$work/data"
    mkdir "$work/data"
    BROWNOUT_DIR=$work/data sh -c "$setup"
    status=0
    "$sim" exec --dir "$work/data" --check "$check" --profile "$profile" --out "$work/out" \
        --states "$states" --json -- "$@" > "$work/json" || status=$?
    python3 - "$work/json" "$status" <<'PYTHON'
import json, sys
run = json.load(open(sys.argv[1]))
words = sorted({{3: "loses", 4: "corrupts"}.get(code, "?") for f in run["failures"] for code in f["exit_codes"] or [None]})
word = {"0": "passes", "1": ", ".join(words)}.get(sys.argv[2], "no verdict")
print(word + ("" if run["exhaustive"] else " (sampled)"), end="")
PYTHON
}

wrong=0
states=2000
row() {
    case $1 in "$only"*) ;; *) return ;; esac
    line="| $1 |"
    shift
    for profile in posix ext4-ordered xfs btrfs process-kill; do
        line="$line $(verdict "$profile" "$@") |"
    done
    echo "$line"
    grep -qF -- "$line" ../../../docs/reference/verdicts.md || { echo "  ^ the manual differs" >&2; wrong=1; }
}

# shellcheck disable=SC2016 # The setup's own shell expands it.
setup='echo old > "$BROWNOUT_DIR/config"'
row "Replace a file, shell" ./check-config.sh ./replace.sh
row "Replace a file, C" ./check-config.sh "$work/replace"
row "Replace a file, Python" ./check-config.sh ./replace.py
row "Replace without the file's sync" ./check-config.sh ./replace.sh no-file-sync
row "Replace without the directory's sync" ./check-config.sh ./replace.sh no-directory-sync
setup=true states=400
for setting in "DELETE OFF" "DELETE FULL" "DELETE EXTRA" "WAL NORMAL" "WAL FULL"; do
    row "SQLite $setting" ./check-sqlite.sh ./sqlite.sh "${setting% *}" "${setting#* }"
done
states=2000
row "LevelDB sync" "$work/leveldb check" "$work/leveldb" sync
row "LevelDB no-sync" "$work/leveldb check" "$work/leveldb" no-sync
row "fjall, new database" "bare-fjall check" bare-fjall write
setup="bare-fjall create"
row "fjall, reopened" "bare-fjall check" bare-fjall write
setup="bare-fjall create-with-blobs"
row "fjall, flush to a blob file" "bare-fjall check" bare-fjall flush
exit "$wrong"
