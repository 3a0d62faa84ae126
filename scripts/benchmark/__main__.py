"""Installs each workload with the shipped updater, and prints how it compares within this run."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from . import workloads
from .runs import Rig, Timing
from .workloads import Workload

NAMES = ("full", "incremental", "files", "script")
TOOL = Path("dist/edify")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--only", choices=NAMES, action="append", help="run this workload; may repeat")
    parser.add_argument("--peer", type=Path, action="append", default=[], help="another updater; may repeat")
    parser.add_argument("--rounds", type=int, default=5, help="paired runs of each contender (default 5)")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the workloads' sizes (default 1)")
    parser.add_argument(
        "--incremental", type=Path, nargs=2, metavar=("ZIP", "IMAGE"), help="use this OTA and its old system image"
    )
    options = parser.parse_args()
    if options.rounds < 1 or options.scale < 0.02:
        parser.error("--rounds must be at least 1, and --scale at least 0.02")
    for path in options.peer + (options.incremental or []):
        if not path.is_file():
            parser.error(f"there is no file {path} (paths are relative to the checkout)")
    return options


def make(name: str, folder: Path, options: argparse.Namespace) -> Workload:
    if name == "full":
        return workloads.full(folder, options.scale)
    if name == "files":
        return workloads.files(folder, options.scale)
    if name == "script":
        return workloads.script(folder, options.scale)
    if options.incremental:
        package, source = options.incremental
        return workloads.given_incremental(folder, package, source, TOOL)
    return workloads.incremental(folder, options.scale, TOOL)


def measure(rig: Rig, updaters: dict[str, Path], rounds: int) -> None:
    contenders: dict[str, Callable[[], Timing]] = {}
    contenders |= {name: partial(rig.time_updater, path) for name, path in updaters.items()}
    contenders |= {f"floor: {name}": partial(rig.time, line) for name, line in rig.workload.floors.items()}
    timings: dict[str, list[Timing]] = {name: [] for name in contenders}
    for number in range(rounds):
        # Alternating the order keeps a drifting machine from favouring anyone.
        for name in list(contenders)[:: -1 if number % 2 else 1]:
            timings[name].append(contenders[name]())
    title = f"{rig.workload.name} ({rig.workload.package.stat().st_size / workloads.MIB:.0f} MiB zip)"
    print(f"\n{title:<28} seconds    cpu  ours/this (range)   peak MiB   syncs  cache MiB")
    for name, runs in timings.items():
        ratios = [ours.seconds / run.seconds for ours, run in zip(timings["ours"], runs, strict=True)]
        row = f"{name:<28} {median(run.seconds for run in runs):7.2f} {median(run.cpu_seconds for run in runs):6.2f}"
        row += f"  {median(ratios):5.2f} ({min(ratios):.2f}-{max(ratios):.2f})"
        if name in updaters:
            traffic = rig.trace_updater(updaters[name])
            row += f" {max(run.peak_mib for run in runs):10.1f} {traffic.syncs:7} {traffic.cache_mib:10.1f}"
        print(row, flush=True)


def main() -> None:
    options = parse_arguments()
    updaters = {"ours": Path("dist/update-binary-x86_64")}
    updaters |= {f"peer {number}": path for number, path in enumerate(options.peer, 1)}
    for name in options.only or NAMES:
        with tempfile.TemporaryDirectory(prefix="edify-bench-", dir="/var/tmp") as scratch:
            folder = Path(scratch)
            measure(Rig(folder, make(name, folder, options)), updaters, options.rounds)


main()
