#!/usr/bin/env python3
"""Measures which of the engine's lines the seeded campaigns reach, with no unit test.

It fails if a line is missed that `coverage-missed.txt` does not explain. It needs `llvm-cov` and
`llvm-profdata` of the compiler's LLVM: rustup's `llvm-tools`, or Debian's `llvm-N`.
"""

import argparse
import fnmatch
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXPLANATIONS = ROOT / ".ci/coverage-missed.txt"
# Each module, and the paths under src/ that belong to it.
MODULES = {
    "wal": ["wal/*"],
    "checkpoint": ["checkpoint/*"],
    "engine": ["engine/*"],
    "storage": ["storage/*"],
    "feed": ["feed/*"],
    "transfer": ["transfer.rs", "export/*"],
}
# The seeds of each campaign, and its flags.
CAMPAIGNS = [
    (8000, []),
    (800, ["--sector-size", "4096"]),
    (1200, ["--subject", "feed"]),
    (800, ["--subject", "log-backend"]),
    (400, ["--subject", "engine-threads"]),
    (80, ["--subject", "engine-fjall"]),
]
# With the second flag the counters live in a mapped file, so a process that is killed still counts.
RUSTFLAGS = "-Cinstrument-coverage -Cllvm-args=-runtime-counter-relocation"

Lines = dict[str, dict[int, bool]]


def output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def llvm_tool(name: str) -> str:
    major = output("rustc", "-vV").split("LLVM version: ")[1].split(".")[0]
    beside_rustc = Path(output("rustc", "--print", "target-libdir").strip()).with_name("bin") / name
    return (
        shutil.which(beside_rustc)
        or shutil.which(f"{name}-{major}")
        or sys.exit(f"{name} is missing. Run `rustup component add llvm-tools`, or install llvm-{major}.")
    )


def build(scratch: Path) -> Path:
    target = ROOT / "target/coverage"
    command = ["cargo", "build", "--release", "--target-dir", str(target), "--bin", "brownout-sim"]
    command += ["-p", "brownout", "-p", "brownout-sim", "--no-default-features"]
    command += ["--features", "brownout/fjall,brownout-sim/cli"]
    # Build scripts are instrumented too, and would leave their counts beside their source.
    flags = {"RUSTFLAGS": RUSTFLAGS, "LLVM_PROFILE_FILE": str(scratch / "build-%m.ignored")}
    subprocess.run(command, check=True, cwd=ROOT, env=os.environ | flags)
    return target / "release/brownout-sim"


def run_campaigns(simulator: Path, scale: float, scratch: Path) -> None:
    for index, (seeds, flags) in enumerate(CAMPAIGNS):
        # The counters are not atomic, so each campaign has one job.
        arguments = ["run", "--jobs", "1", "--seeds", str(max(1, int(seeds * scale))), *flags]
        print("brownout-sim", *arguments, file=sys.stderr)
        counts = {"LLVM_PROFILE_FILE": str(scratch / f"{index}-%m%c.profraw")}
        ran = subprocess.run(
            [simulator, *arguments], check=False, cwd=scratch, env=os.environ | counts,
            capture_output=True, text=True,
        )
        if ran.returncode != 0:
            sys.exit(f"{ran.stdout}{ran.stderr}the campaign failed")


def parse(lcov: str) -> Lines:
    """Whether each line was reached, by its file's path under src/."""
    files: Lines = defaultdict(dict)
    path = Path()
    for record in lcov.splitlines():
        if record.startswith("SF:"):
            path = ROOT / record[3:]
        elif record.startswith("DA:") and path.is_relative_to(ROOT / "src"):
            number, count = record[3:].split(",")[:2]
            files[str(path.relative_to(ROOT / "src"))][int(number)] = count != "0"
    return files


def explanations() -> list[tuple[str, str]]:
    """The patterns of a file and a function. The reasons are for people."""
    lines = EXPLANATIONS.read_text().splitlines()
    rows = [line.split() for line in lines if line.startswith("  ")]
    return [(row[0], function) for row in rows for function in row[1:]]


def function_at(source: list[str], number: int) -> str:
    found = (re.match(r"[^/]*\bfn (\w+)", line) for line in reversed(source[:number]))
    return next((match[1] for match in found if match), "-")


def report(files: Lines, lists_all: bool) -> bool:
    """Prints the missed lines and the totals, and returns whether every miss is explained."""
    patterns, used, totals, is_explained = explanations(), set[tuple[str, str]](), [], True
    for module, globs in MODULES.items():
        paths = [path for path in sorted(files) if any(fnmatch.fnmatch(path, it) for it in globs)]
        reached = unexplained = count = 0
        for path in paths:
            source = (ROOT / "src" / path).read_text().splitlines()
            count += len(files[path])
            reached += sum(files[path].values())
            for number in (number for number, hit in sorted(files[path].items()) if not hit):
                function = function_at(source, number)
                reasons = {
                    it for it in patterns
                    if fnmatch.fnmatch(path, it[0]) and fnmatch.fnmatch(function, it[1])
                }
                used |= reasons
                unexplained += not reasons
                if lists_all or not reasons:
                    print(f"src/{path}:{number}: {function}: {source[number - 1].strip()}")
        if reached == 0:
            sys.exit(f"no line of {module} was counted. Is the simulator instrumented?")
        is_explained &= unexplained == 0
        totals.append(f"{module:<12}{count:>6}{reached:>9}{reached / count:>8.1%}{unexplained:>13}")
    for path, function in (it for it in patterns if it not in used):
        print(f"explained, but not missed: {path} {function}")
    print(f"{'module':<12}{'lines':>6}{'reached':>9}{'share':>8}{'unexplained':>13}", *totals, sep="\n")
    return is_explained


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="list the explained lines too")
    parser.add_argument("--scale", type=float, default=1, help="multiply the number of seeds")
    parser.add_argument("--simulator", type=Path, help=f"one that was built with {RUSTFLAGS}")
    parser.add_argument("--lcov", type=Path, help="keep the counts here, or read them if it exists")
    options = parser.parse_args()
    if options.lcov and options.lcov.exists():
        return int(not report(parse(options.lcov.read_text()), options.all))
    profdata, cov = llvm_tool("llvm-profdata"), llvm_tool("llvm-cov")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        simulator = (options.simulator or build(scratch)).resolve()
        run_campaigns(simulator, options.scale, scratch)
        merged = scratch / "merged.profdata"
        output(profdata, "merge", "--sparse", "-o", merged, *scratch.glob("*.profraw"))
        lcov = output(cov, "export", "--format=lcov", f"--instr-profile={merged}", simulator, ROOT / "src")
    if options.lcov:
        options.lcov.write_text(lcov)
    return int(not report(parse(lcov), options.all))


if __name__ == "__main__":
    sys.exit(main())
