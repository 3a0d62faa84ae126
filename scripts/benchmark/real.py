"""The workloads that are made from the two Debian images, and the timing of their packing."""

import shutil
import subprocess
import tempfile
import zipfile
from functools import partial
from pathlib import Path

from . import debian
from .runs import TIME, Timing, in_turns, peak, read_timing, timing_row
from .workloads import Workload, blank, dd_floor, image_check, one_stream


class RealContent:
    """`kept` holds the images and the generator's OTAs, which a later run takes up."""

    def __init__(self, kept: Path, tool: Path, generator: Path | None) -> None:
        self.kept, self.tool, self.generator = kept, tool, generator
        self.old, self.new = (kept / side / "system.img" for side in debian.SIDES)
        if not (kept / "versions.txt").exists():
            debian.make_images(kept)
        print(f"\n{(kept / 'versions.txt').read_text()}", end="", flush=True)

    def pack(self, out: Path, is_incremental: bool) -> Timing:
        options: list[str | Path] = ["--images", self.new.parent, "--arch", "x86_64", "--out", out]
        options += ["--source", self.old.parent, "--cache-size", "200M"] if is_incremental else []
        with tempfile.NamedTemporaryFile() as report:
            done = subprocess.run([*TIME, report.name, self.tool, "pack", *options], capture_output=True, check=False)
            if done.returncode:
                raise SystemExit(done.stderr.decode())
            return read_timing(Path(report.name))

    def generate(self, out: Path, is_incremental: bool) -> Timing:
        """The generator is someone else's program, so it gets a private root too."""
        assert self.generator
        with tempfile.TemporaryDirectory(prefix="edify-bench-", dir="/var/tmp") as root:
            tmp = Path(root, "tmp")
            shutil.copytree(self.generator, tmp / "generator")
            sides = ["new", "old"] if is_incremental else ["new"]
            for side in sides:
                for suffix in ("img", "map"):
                    shutil.copy(self.kept / side / f"system.{suffix}", tmp / f"{side}.{suffix}")
            subprocess.run(["sync"], check=True)
            command = ["/tmp/generator/generate", "/tmp/out.zip", *(f"/tmp/{side}.img" for side in sides)]
            timed = ["scripts/private-root", root, "--", *TIME, "/tmp/time", *command]
            subprocess.run(timed, check=True, stdout=subprocess.DEVNULL)
            shutil.move(tmp / "out.zip", out)
            return read_timing(tmp / "time")

    def generated(self, is_incremental: bool) -> Path:
        package = self.kept / f"android-{'incremental' if is_incremental else 'full'}.zip"
        if not package.exists():
            self.generate(package, is_incremental)
        return package

    def incremental(self, folder: Path) -> Workload:
        package = self.generated(is_incremental=True) if self.generator else folder / "package.zip"
        if not self.generator:
            self.pack(package, is_incremental=True)
        return Workload("real", package, self.old, "", image_check(self.new), dd_floor(), self.new, hashes_much=True)

    def packed(self, folder: Path) -> Workload:
        package, start = folder / "package.zip", blank(folder / "start.img", self.new.stat().st_size)
        self.pack(package, is_incremental=False)
        rival = self.generated(is_incremental=False) if self.generator else one_stream(self.new, folder / "rival.zip")
        check = image_check(self.new)
        return Workload("packed", package, start, "", check, dd_floor(), self.new, rivals={"one stream": rival})

    def compare_packing(self, folder: Path, rounds: int) -> None:
        makers = {"ours": self.pack} | ({"generator": self.generate} if self.generator else {})
        for kind in ("incremental", "full"):
            packages = {name: folder / f"{name}.zip" for name in makers}
            jobs = {name: partial(make, packages[name], kind == "incremental") for name, make in makers.items()}
            timings = in_turns(jobs, rounds)
            print(f"\n{'pack, ' + kind:<28} seconds    cpu  ours/this (range)   peak MiB      bytes  ours/this")
            payloads = {name: payload_bytes(package) for name, package in packages.items()}
            for name, runs in timings.items():
                size = f"{payloads[name]:10} {payloads['ours'] / payloads[name]:10.3f}"
                print(f"{timing_row(name, runs, timings['ours'])} {peak(runs):10.1f} {size}", flush=True)


def payload_bytes(package: Path) -> int:
    """A zip's size without its updater, which the generator does not add."""
    with zipfile.ZipFile(package) as archive:
        updaters = [entry for entry in archive.infolist() if entry.filename.endswith("/update-binary")]
    return package.stat().st_size - sum(entry.compress_size for entry in updaters)
