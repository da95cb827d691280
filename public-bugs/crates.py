"""Finds a bug in a Rust store: builds `stores/` against one release of it, and runs its generated workloads."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from releases import HOME, InstallError

ROOT = Path(__file__).resolve().parents[1]


class NoReport(Exception):
    """The program neither passed nor named a failing seed."""


def build(crate: str, version: str) -> Path:
    """Returns the program, with `version` in place of the release of `crate` that `stores/` pins."""
    folder = HOME.resolve() / f"stores-{crate}-{version}"
    shutil.copytree(ROOT / "stores", folder, ignore=shutil.ignore_patterns("target"), dirs_exist_ok=True)
    manifest = (folder / "Cargo.toml").read_text().replace('"../sim"', f"'{ROOT / 'sim'}'")
    manifest, pins = re.subn(rf'(?m)^({re.escape(crate)} = .*?"=)[^"]+', rf"\g<1>{version}", manifest)
    if pins != 1:
        raise InstallError(f"stores/Cargo.toml does not pin {crate}")
    (folder / "Cargo.toml").write_text(manifest)
    # All releases share what they have in common with `stores/` itself.
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "stores/target")).resolve()
    command = ["cargo", "build", "--quiet", "--target-dir", str(target)]
    try:
        subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    except FileNotFoundError as error:
        raise InstallError(f"{crate} needs cargo, which is not on the PATH") from error
    except subprocess.CalledProcessError as error:
        raise InstallError(f"{crate} {version} did not build:\n{error.stderr.strip()}") from error
    return Path(shutil.copy(target / "debug/brownout-stores", folder))


def failures(release: str, column: str, seeds: int) -> list[str]:
    """The report of each seed that fails on `release`, such as `crate redb@=4.1.0`, in order."""
    crate, version = release.removeprefix("crate ").split("@=")
    command, environment = [str(build(crate, version)), crate, column], os.environ | {"BROWNOUT_SEEDS": str(seeds)}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if not run.stdout.startswith((f"{crate}, {column}: passes", f"{crate}, {column}: fails")):
        raise NoReport(f"{release} got no verdict:\n{run.stderr.strip()}")
    return [report.rstrip() for report in re.split(r"(?m)^(?=FAILED )", run.stderr)[1:]]
