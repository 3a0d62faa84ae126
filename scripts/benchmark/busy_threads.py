"""busy_threads.py REPORT COMMAND...: writes in how many samples none, one and several of its threads could run."""

import subprocess
import sys
import time
from pathlib import Path


def is_runnable(task: Path) -> bool:
    try:
        return (task / "stat").read_text().rpartition(")")[2].split()[0] == "R"
    except (OSError, IndexError):
        # The thread has ended since it was listed.
        return False


def main() -> None:
    child, counts = subprocess.Popen(sys.argv[2:], close_fds=False), [0, 0, 0]
    while child.poll() is None:
        counts[min(2, sum(map(is_runnable, Path(f"/proc/{child.pid}/task").iterdir())))] += 1
        time.sleep(0.004)
    Path(sys.argv[1]).write_text(" ".join(map(str, counts)))
    sys.exit(child.returncode)


if __name__ == "__main__":
    main()
