"""The CPU time of the first run beside busy processes, as a ratio to its CPU time alone.

python benchmarks/crowding.py [--busy 5] [OVERRIDES...]

Start it on a quiet machine, with OMP_NUM_THREADS unset. GOMP_SPINCOUNT=300000 before the command gives the way in which
GNU's OpenMP waits by default.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack


def seconds(overrides: list[str], busy: int) -> tuple[float, float]:
    """CPU and wall time of one job in an empty folder."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as neighbours:
        for _ in range(busy):
            process = neighbours.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            neighbours.callback(process.kill)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        start = time.perf_counter()
        job = [sys.executable, "-m", "bclightning.train", "+experiment=echonet", *overrides]
        subprocess.run(job, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--busy", type=int, default=5)
    arguments, overrides = parser.parse_known_args()
    quiet, wall = seconds(overrides, 0)
    print(f"alone: {quiet:.0f} s of CPU in {wall:.0f} s", flush=True)
    if arguments.busy:
        crowded, wall = seconds(overrides, arguments.busy)
        print(f"beside {arguments.busy}: {crowded:.0f} s of CPU in {wall:.0f} s, {crowded / quiet:.2f} times as much")


if __name__ == "__main__":
    main()
