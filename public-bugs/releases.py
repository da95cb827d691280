#!/usr/bin/env python3
"""Installs releases of other people's programs, each in a folder of its own and without root.

A release is a registry and what to ask it for: `pypi tinydb==3.9.0`, `npm conf@1.2.0`,
`conda xz=5.8.1`, `debian etcd-server=3.4.23*` or `crate redb@=4.2.0`. A crate is a library, so it is built
into the program `driver`, whose source is given with it.

As a program, `releases.py RELEASE COMMAND...` runs the command with that release in reach.
"""

import fcntl
import os
import re
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

HOME = Path(os.environ.get("BROWNOUT_RELEASES", Path(__file__).resolve().parents[1] / "target/releases"))

# The empty workspace keeps it out of ours. Debug assertions would fail where a user's build goes on.
DRIVER_MANIFEST = """\
[package]
name = "driver"
edition = "2024"

[[bin]]
name = "driver"
path = "driver.rs"

[profile.dev]
debug = "line-tables-only"
debug-assertions = false
overflow-checks = false

[workspace]
"""


class InstallError(Exception):
    """A release could not be installed."""


def commands(release: str, folder: Path) -> list[list[str]]:
    """What installs `release`, when run in the empty `folder`."""
    registry, *packages = release.split()
    match registry:
        case "pypi":
            return [[sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--target", "python", *packages]]
        case "npm":
            return [["npm", "install", "--prefix", ".", "--ignore-scripts", "--no-audit", "--no-fund", *packages]]
        case "conda":
            channel = ["--override-channels", "--channel", "conda-forge"]
            return [["micromamba", "create", "--yes", "--quiet", "--prefix", str(folder / "usr"), *channel, *packages]]
        case "crate":
            build = ["cargo", "install", "--quiet", "--debug", "--path", ".", "--root", "usr", "--target-dir", "build"]
            return [["cargo", "add", "--quiet", *packages], build, ["rm", "-r", "build"]]
        case "debian":
            unpack = 'for package in *.deb; do dpkg-deb --extract "$package" . || exit; done'
            return [["apt-get", "download", *packages], ["sh", "-c", unpack]]
    raise InstallError(f"{release}: the registry must be pypi, npm, conda, debian or crate")


def fill(folder: Path, release: str, driver: str) -> None:
    """Installs `release` in `folder`, in place of whatever an interrupted attempt left."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    if driver:
        (folder / "Cargo.toml").write_text(DRIVER_MANIFEST)
        (folder / "driver.rs").write_text(driver)
    for command in commands(release, folder):
        try:
            subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
        except FileNotFoundError as error:
            raise InstallError(f"{release} needs {command[0]}, which is not on the PATH") from error
        except subprocess.CalledProcessError as error:
            raise InstallError(f"{release} did not install:\n{error.stderr.strip()}") from error


def install(release: str, driver: str = "") -> dict[str, str]:
    """Installs `release` unless it is there, and returns an environment that finds it first."""
    name = f"{release} {zlib.crc32(driver.encode()):08x}" if driver else release
    folder = HOME.resolve() / re.sub(r"[^\w.]+", "-", name)
    HOME.mkdir(parents=True, exist_ok=True)
    with Path(f"{folder}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "installed").exists():
            fill(folder, release, driver)
            (folder / "installed").touch()
    # Wheels are built for the Python that installed them.
    path = [folder / "usr/bin", folder / "python/bin", Path(sys.executable).parent, os.environ["PATH"]]
    return os.environ | {
        "PATH": os.pathsep.join(map(str, path)),
        "PYTHONPATH": str(folder / "python"),
        "NODE_PATH": str(folder / "node_modules"),
    }


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit("usage: releases.py RELEASE COMMAND...")
    try:
        os.execvpe(sys.argv[2], sys.argv[2:], install(sys.argv[1]))
    except (InstallError, OSError) as failure:
        sys.exit(str(failure))
