"""Installs each workload with the shipped updater, and prints how it compares within this run."""

import argparse
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from . import workloads
from .real import RealContent
from .runs import NO_SHA_INSTRUCTIONS, Rig, in_turns, peak, timing_row
from .workloads import Workload

NAMES = ("full", "incremental", "files", "script", "real", "packed", "pack")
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
    parser.add_argument(
        "--generator",
        type=Path,
        metavar="FOLDER",
        help="Android's generator, run as FOLDER/generate OUT.zip NEW.img [OLD.img] with a .map beside each image",
    )
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the real images here, for later runs")
    options = parser.parse_args()
    if options.rounds < 1 or options.scale < 0.02:
        parser.error("--rounds must be at least 1, and --scale at least 0.02")
    generator = [options.generator / "generate"] if options.generator else []
    for path in options.peer + (options.incremental or []) + generator:
        if not path.is_file():
            parser.error(f"there is no file {path} (paths are relative to the checkout)")
    return options


def make(name: str, folder: Path, options: argparse.Namespace, real: Callable[[], RealContent]) -> Workload:
    if name == "real":
        return real().incremental(folder)
    if name == "packed":
        return real().packed(folder)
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
    workload = rig.workload
    environments = {"": ""} | ({", no SHA": NO_SHA_INSTRUCTIONS} if workload.hashes_much else {})
    contenders = {
        name + label: partial(rig.time_updater, path, environment)
        for label, environment in environments.items()
        for name, path in updaters.items()
    }
    contenders |= {f"ours on {name}": partial(rig.time_updater, updaters["ours"], "", name) for name in workload.rivals}
    contenders |= {f"floor: {name}": partial(rig.time, line) for name, line in workload.floors.items()}
    timings = in_turns(contenders, rounds)
    title = f"{workload.name} ({workload.package.stat().st_size / workloads.MIB:.0f} MiB zip)"
    print(f"\n{title:<28} seconds    cpu  ours/this (range)   peak MiB   syncs  cache MiB")
    for name, runs in timings.items():
        row = timing_row(name, runs, timings["ours, no SHA" if name.endswith("no SHA") else "ours"])
        if not name.startswith("floor"):
            row += f" {peak(runs):10.1f}"
        if name in updaters:
            traffic = rig.trace_updater(updaters[name])
            row += f" {traffic.syncs:7} {traffic.cache_mib:10.1f}"
        print(row, flush=True)
    for label, environment in environments.items():
        none, one, several = rig.sample_updater(updaters["ours"], environment)
        print(f"ours{label}: {one:.0%} on one thread, {several:.0%} on several, {none:.0%} waiting", flush=True)


def main() -> None:
    options = parse_arguments()
    updaters = {"ours": Path("dist/update-binary-x86_64")}
    updaters |= {f"peer {number}": path for number, path in enumerate(options.peer, 1)}
    scratch = partial(tempfile.TemporaryDirectory, prefix="edify-bench-", dir="/var/tmp")
    with scratch() as images:
        real = cache(lambda: RealContent(options.keep or Path(images), TOOL, options.generator))
        for name in options.only or NAMES:
            with scratch() as path:
                folder = Path(path)
                if name == "pack":
                    real().compare_packing(folder, options.rounds)
                else:
                    measure(Rig(folder, make(name, folder, options, real)), updaters, options.rounds)


main()
