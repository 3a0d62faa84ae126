"""One measured run, in a private root on loop devices."""

import re
import shlex
import shutil
import subprocess
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .workloads import MAKE_EXT4, MIB, Workload, blank

INSTALL = "/tmp/update-binary 3 3 /tmp/package.zip"
SYNCS = ("fsync", "fdatasync", "syncfs", "sync")
# Takes the file for its report, and a command.
TIME = ("/usr/bin/time", "-f", "%e %U %S %M", "-o")
# For our updater, and for a peer that uses OpenSSL or BoringSSL on x86.
NO_SHA_INSTRUCTIONS = "EDIFY_NO_SHA_INSTRUCTIONS=1 OPENSSL_ia32cap=:~0x20000000"


@dataclass
class Timing:
    seconds: float
    cpu_seconds: float
    peak_mib: float


def read_timing(report: Path) -> Timing:
    seconds, user, system, kib = map(float, report.read_text().split())
    return Timing(max(seconds, 0.01), user + system, kib / 1024)


def in_turns(contenders: Mapping[str, Callable[[], Timing]], rounds: int) -> dict[str, list[Timing]]:
    timings: dict[str, list[Timing]] = {name: [] for name in contenders}
    for number in range(rounds):
        # Alternating the order keeps a drifting machine from favouring anyone.
        for name in list(contenders)[:: -1 if number % 2 else 1]:
            timings[name].append(contenders[name]())
    return timings


def timing_row(name: str, runs: list[Timing], ours: list[Timing]) -> str:
    ratios = [our.seconds / run.seconds for our, run in zip(ours, runs, strict=True)]
    row = f"{name:<28} {median(run.seconds for run in runs):7.2f} {median(run.cpu_seconds for run in runs):6.2f}"
    return f"{row}  {median(ratios):5.2f} ({min(ratios):.2f}-{max(ratios):.2f})"


def peak(runs: list[Timing]) -> float:
    return max(run.peak_mib for run in runs)


@dataclass
class Traffic:
    syncs: int
    cache_mib: float


class Rig:
    def __init__(self, folder: Path, workload: Workload) -> None:
        self.folder, self.workload, self.tmp = folder, workload, folder / "root/tmp"
        self.tmp.mkdir(parents=True)
        shutil.copy(workload.package, self.tmp / "package.zip")
        shutil.copy(Path(__file__).with_name("busy_threads.py"), self.tmp)
        for name, package in workload.rivals.items():
            shutil.copy(package, self.tmp / name)
        if workload.reference:
            shutil.copy(workload.reference, self.tmp / "reference")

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
        self.run(shlex.join([*TIME, "/tmp/time", "sh", "-c", command]), check)
        return read_timing(self.tmp / "time")

    def time_updater(self, updater: Path, environment: str = "", package: str = "package.zip") -> Timing:
        shutil.copy(updater, self.tmp / "update-binary")
        return self.time(f"{environment} {INSTALL.replace('package.zip', shlex.quote(package))}", self.workload.check)

    def sample_updater(self, updater: Path, environment: str) -> list[float]:
        """The shares of an install in which none, one and several of its threads have work."""
        shutil.copy(updater, self.tmp / "update-binary")
        self.run(f"{environment} /usr/bin/python3 /tmp/busy_threads.py /tmp/busy {INSTALL}", "")
        counts = [int(count) for count in (self.tmp / "busy").read_text().split()]
        return [count / max(sum(counts), 1) for count in counts]

    def trace_updater(self, updater: Path) -> Traffic:
        """Tracing is slow, so this is a run of its own."""
        shutil.copy(updater, self.tmp / "update-binary")
        calls = ",".join((*SYNCS, "write", "pwrite64"))
        self.run(f"/usr/bin/strace -f -y -s0 --seccomp-bpf -e trace={calls} -o /tmp/trace {INSTALL}", "")
        trace = (self.tmp / "trace").read_text()
        syncs = re.findall(rf"^\d+ +(?:{'|'.join(SYNCS)})\(", trace, re.MULTILINE)
        written = re.findall(r'write(?:64)?\(\d+</cache/[^>]*>, ""(?:\.\.\.)?, (\d+)', trace)
        return Traffic(len(syncs), sum(map(int, written)) / MIB)
