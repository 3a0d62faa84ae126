"""One measured run, in a private root on loop devices."""

import os
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .workloads import MAKE_EXT4, MIB, Workload, blank

INSTALL = "/tmp/update-binary 3 3 /tmp/package.zip"
SYNCS = ("fsync", "fdatasync", "syncfs", "sync")


@dataclass
class Timing:
    seconds: float
    cpu_seconds: float
    peak_mib: float


@dataclass
class Traffic:
    syncs: int
    cache_mib: float


class Rig:
    def __init__(self, folder: Path, workload: Workload) -> None:
        self.folder, self.workload, self.tmp = folder, workload, folder / "root/tmp"
        self.tmp.mkdir(parents=True)
        shutil.copy(workload.package, self.tmp / "package.zip")
        if workload.reference:
            os.link(workload.reference, self.tmp / "reference")

    def run(self, command: str, check: str) -> None:
        """Runs a command on fresh partitions, with nothing left to write back from before."""
        system, cache = self.folder / "system.img", self.folder / "cache.img"
        system.unlink(missing_ok=True)
        subprocess.run(["cp", "--sparse=always", self.workload.start, system], check=True)
        script = f"""
            {MAKE_EXT4} /dev/block/by-name/cache
            mount /dev/block/by-name/cache /cache
            mkdir /cache/recovery
            {self.workload.prepare}
            sync
            {command} 3>/tmp/pipe >/tmp/log 2>&1 || {{ tail /tmp/log >&2; exit 1; }}
            {check}
        """
        partitions = [f"system={system}", f"cache={blank(cache, 256 * MIB)}"]
        root = ["scripts/private-root", str(self.tmp.parent), *partitions]
        subprocess.run([*root, "--", "/sbin/sh", "-ec", script], check=True, stdin=subprocess.DEVNULL)

    def time(self, command: str, check: str = "") -> Timing:
        self.run(f"/usr/bin/time -o /tmp/time -f '%e %U %S %M' sh -c {shlex.quote(command)}", check)
        seconds, user, system, peak = map(float, (self.tmp / "time").read_text().split())
        return Timing(max(seconds, 0.01), user + system, peak / 1024)

    def time_updater(self, updater: Path) -> Timing:
        shutil.copy(updater, self.tmp / "update-binary")
        return self.time(INSTALL, self.workload.check)

    def trace_updater(self, updater: Path) -> Traffic:
        """Tracing is slow, so this is a run of its own."""
        shutil.copy(updater, self.tmp / "update-binary")
        calls = ",".join((*SYNCS, "write", "pwrite64"))
        self.run(f"/usr/bin/strace -f -y -s0 --seccomp-bpf -e trace={calls} -o /tmp/trace {INSTALL}", "")
        trace = (self.tmp / "trace").read_text()
        syncs = re.findall(rf"^\d+ +(?:{'|'.join(SYNCS)})\(", trace, re.MULTILINE)
        written = re.findall(r'write(?:64)?\(\d+</cache/[^>]*>, ""(?:\.\.\.)?, (\d+)', trace)
        return Traffic(len(syncs), sum(map(int, written)) / MIB)
