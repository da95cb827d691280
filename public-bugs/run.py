#!/usr/bin/env python3
"""Checks that `brownout-sim` finds each public bug on its affected release, and not on the fixed one.

Each file in `bugs/` is one bug. docs/reference/public-bugs.md describes their fields.
"""

import argparse
import fnmatch
import json
import re
import shlex
import subprocess
import sys
import tempfile
import textwrap
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import crates
from releases import InstallError, install

Json = dict[str, Any]


class NoVerdict(Exception):
    """`exec` did not get as far as a pass or a failure."""


def crash_test(sim: Path, bug: Json, release: str) -> Json:
    """Runs the bug's workload on one release, and returns the summary."""
    environment = install(release, bug.get("driver", ""))
    with tempfile.TemporaryDirectory() as work:
        for name, text in bug.get("files", {}).items():
            Path(work, name).write_text(text)
        command = [str(sim), "exec", "--json", *shlex.split(bug["exec"])]
        run = subprocess.run(command, cwd=work, env=environment, capture_output=True, text=True, check=False)
    if run.returncode not in (0, 1):
        raise NoVerdict(f"{release} got no verdict:\n{run.stderr.strip()}")
    summary: Json = json.loads(run.stdout)
    return summary


def matches(cause: Json, failure: Json) -> bool:
    """Whether `failure` is the reported cause."""
    paths = [failure.get("file"), *(lost["path"] for lost in failure["lost"])]
    return (
        failure["id"].rpartition("-")[0] == cause["class"]
        and failure["kind"] == cause.get("kind", failure["kind"])
        and ("path" not in cause or any(path and fnmatch.fnmatchcase(path, cause["path"]) for path in paths))
        and cause.get("in_recovery", False) == ("first_crash" in failure)
        and cause.get("output", "") in failure["output"]
    )


def confirm(sim: Path, bug: Json, verbose: bool) -> bool:
    """Tests both releases, and prints what each did."""
    confirmed = True
    for role in ("affected", "fixed"):
        summary = crash_test(sim, bug, bug[role])
        failures = summary["failures"]
        found = [failure for failure in failures if matches(bug["cause"], failure)]
        expected = bool(found) == (role == "affected")
        # Otherwise a fixed release that broke in some new way would count as mended.
        if role == "fixed" and failures and "remains" not in bug:
            expected = False
        confirmed &= expected
        verdict = "shows the cause" if found else "fails for other causes" if failures else "passes"
        states = f"{'all ' if summary['exhaustive'] else ''}{summary['states']} states"
        print(f"  {bug[role]}: {verdict} ({states}){'' if expected else '  <- UNEXPECTED'}")
        for failure in failures if verbose or not expected else found[:1]:
            print(f"    {failure['id']}, {failure['kind']}: {failure['message']}")
            if verbose or not expected:
                print(f"      {failure['checker']}\n      {failure['output'][-300:]!r}\n      fix: {failure['fix']}")
    return confirmed


def confirm_crate(bug: Json, verbose: bool) -> bool:
    """The same for a Rust store, whose releases both run the same seeds."""
    confirmed = True
    for role in ("affected", "fixed"):
        failures = crates.failures(bug[role], bug["column"], bug["seeds"])
        found = [report for report in failures if re.search(bug["cause"], report)]
        expected = bool(found) if role == "affected" else not found and (not failures or "remains" in bug)
        confirmed &= expected
        verdict = "shows the cause" if found else "fails for other causes" if failures else "passes"
        seeds = f"{len(failures)} of {bug['seeds']} seeds fail"
        print(f"  {bug[role]}: {verdict} ({seeds}){'' if expected else '  <- UNEXPECTED'}")
        for report in failures if verbose or not expected else [it.splitlines()[0] for it in found[:1]]:
            print(textwrap.indent(report, "    "), flush=True)
    return confirmed


def main() -> int:
    bugs = {path.stem: tomllib.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("bugs/*.toml"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sim", type=Path, metavar="BROWNOUT_SIM")
    parser.add_argument("names", nargs="*", metavar="BUG", help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="only those that CI runs")
    parser.add_argument("--verbose", action="store_true", help="print every cause")
    arguments = parser.parse_intermixed_args()
    if unknown := sorted(set(arguments.names) - bugs.keys()):
        parser.error(f"no such bug: {', '.join(unknown)}. There are: {', '.join(bugs)}")
    if not arguments.sim.is_file():
        parser.error(f"{arguments.sim} is not a file")
    names = [name for name in arguments.names or bugs if bugs[name].get("quick") or not arguments.quick]
    if not names:
        parser.error("none of these bugs is a quick one")

    # Installing is mostly waiting for a registry. A release that fails here is tried again, and reported, below.
    with ThreadPoolExecutor(4) as pool:
        for name in (name for name in names if "exec" in bugs[name]):
            for role in ("affected", "fixed"):
                pool.submit(install, bugs[name][role], bugs[name].get("driver", ""))

    failed = []
    for name in names:
        print(f"{name}: {bugs[name]['fault']}", flush=True)
        started = time.monotonic()
        try:
            if "exec" in bugs[name]:
                confirmed = confirm(arguments.sim.resolve(), bugs[name], arguments.verbose)
            else:
                confirmed = confirm_crate(bugs[name], arguments.verbose)
        except (InstallError, NoVerdict, crates.NoReport) as error:
            print(f"  {error}")
            confirmed = False
        print(f"  {'confirmed' if confirmed else 'NOT CONFIRMED'} in {time.monotonic() - started:.0f} s", flush=True)
        if not confirmed:
            failed.append(name)
    if failed:
        print(f"Not confirmed: {', '.join(failed)}")
    print(f"{len(names) - len(failed)} passed, {len(failed)} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
