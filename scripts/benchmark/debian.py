"""Two system images of real programs: an older and a newer Debian build of the same packages."""

import functools
import re
import shutil
import subprocess
from pathlib import Path

from .workloads import BLOCK, MAKE_EXT4, MIB, blank

PACKAGES = (
    "openjdk-17-jre-headless",
    "libreoffice-core",
    "libreoffice-common",
    "libreoffice-java-common",
    "libtomcat10-java",
    "libpython3.11-stdlib",
)
SIDES = ("old", "new")


def output_of(*command: str | Path, text: str = "") -> str:
    return subprocess.run(command, check=True, input=text, capture_output=True, text=True).stdout


def compare_versions(left: str, right: str) -> int:
    return 1 if subprocess.run(["dpkg", "--compare-versions", left, "lt", right], check=False).returncode else -1


def oldest_and_newest(package: str) -> tuple[str, str]:
    """The main and security archives mostly offer different builds."""
    offered = {line.split("|")[1].strip() for line in output_of("apt-cache", "madison", package).splitlines()}
    if not offered:
        raise SystemExit(f"apt offers no {package}. The real workload needs Debian 12's main and security archives.")
    versions = sorted(offered, key=functools.cmp_to_key(compare_versions))
    return versions[0], versions[-1]


def unpack(package: str, version: str, tree: Path) -> None:
    subprocess.run(
        ["apt-get", "-qq", "-oAPT::Sandbox::User=root", "download", f"{package}={version}"], check=True, cwd=tree
    )
    for archive in tree.glob("*.deb"):
        subprocess.run(["dpkg-deb", "--extract", archive, tree], check=True)
        archive.unlink()


def block_map(image: Path, names: list[str]) -> str:
    """Which blocks each file has, as Android's build records it beside an image."""
    requests = "".join(f'dump_extents -l "{name}"\n' for name in names)
    answers = output_of("/usr/sbin/debugfs", "-f", "-", image, text=requests).split("debugfs: dump_extents")[1:]
    lines = []
    for name, answer in zip(names, answers, strict=True):
        if extents := re.findall(r"\d+ - +\d+ +(\d+) - +(\d+)", answer):
            ranges = (first if first == last else f"{first}-{last}" for first, last in extents)
            lines.append(f"/system{name.replace(' ', '_')} {' '.join(ranges)}\n")
    return "".join(lines)


def make_images(folder: Path) -> None:
    """Makes system.img and system.map in old/ and new/, and last of all versions.txt."""
    versions = {package: oldest_and_newest(package) for package in PACKAGES}
    if all(old == new for old, new in versions.values()):
        raise SystemExit("apt offers only one build of each package. Is the security archive among its sources?")
    trees = [folder / side / "tree" for side in SIDES]
    for number, tree in enumerate(trees):
        shutil.rmtree(tree, ignore_errors=True)
        tree.mkdir(parents=True)
        for package, pair in versions.items():
            unpack(package, pair[number], tree)
    listings = [list(tree.rglob("*")) for tree in trees]
    used = max(sum(-(-path.lstat().st_size // BLOCK) * BLOCK for path in paths) for paths in listings)
    for tree, paths in zip(trees, listings, strict=True):
        image = blank(tree.with_name("system.img"), (used // MIB + 8) * MIB)
        options = ["-m0", "-O", "^has_journal,^resize_inode,^metadata_csum", "-N", str(len(paths) + 500)]
        subprocess.run([*MAKE_EXT4.split(), "-F", *options, "-d", tree, image], check=True)
        names = sorted(f"/{path.relative_to(tree)}" for path in paths if path.is_file() and not path.is_symlink())
        image.with_suffix(".map").write_text(block_map(image, names))
        shutil.rmtree(tree)
    (folder / "versions.txt").write_text("".join(f"{name}: {old} to {new}\n" for name, (old, new) in versions.items()))
