"""Usage: lmdb_keys.py DIR on|off [KEY...]. Commits each key, with syncs on or off. With no key, prints all."""

import os
import sys
import zlib

import lmdb  # type: ignore[import-not-found]

directory, syncs, *keys = sys.argv[1:]
store = lmdb.open(directory, sync=syncs == "on", writemap="LMDB_WRITEMAP" in os.environ)
for key in keys:
    with store.begin(write=True) as transaction:
        transaction.put(key.encode(), key.encode() * 3000)
    print(key, flush=True)
if not keys:
    with store.begin() as transaction:
        for name, value in transaction.cursor():
            print(name, zlib.crc32(value))
