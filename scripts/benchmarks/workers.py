"""The wall time of fitting many species on one worker and on two, through the command line.

    scripts/benchmark workers [--config CONFIG] [--response PATTERN] [--repeats N]

The default is the 19 west coast species of the reference cases, without the local trend. Every fit has one thread.
Each repeat runs one worker and then two. The verdict is on the total times of all repeats.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

REFERENCE = Path(__file__).resolve().parents[3] / "shared" / "reference"
TARGET = 1.6


def run(options, workers):
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    with tempfile.TemporaryDirectory() as folder:
        command = [Path(sys.executable).with_name("spatiotorch"), "fit", options.config, "--out", folder]
        command += ["--response", options.response, "--workers", str(workers), "--no-figures", "--device", "cpu"]
        began = time.perf_counter()
        done = subprocess.run(command, env=os.environ | one_thread, capture_output=True, text=True)
        seconds = time.perf_counter() - began
        if done.returncode not in (0, 3):
            sys.exit(done.stderr)
        with Path(folder, "runs.csv").open(encoding="utf-8-sig") as file:
            return seconds, [float(row["aic"]) for row in csv.DictReader(file)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--config", default=REFERENCE / "west_coast_no_trend.yaml")
    parser.add_argument("--response", default="*_kg_km2")
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    total_one = total_two = gap = 0.0
    for _ in range(options.repeats):
        (one, first), (two, second) = run(options, 1), run(options, 2)
        total_one, total_two = total_one + one, total_two + two
        gap = max(gap, *(abs(a - b) for a, b in zip(first, second, strict=True)))
        print(f"{len(first)} fits: {one:.0f} s on one worker, {two:.0f} s on two, {one / two:.2f} times faster.")
    print(f"In all, {total_one / total_two:.2f} times faster. The largest difference in AIC is {gap:.1e}.")
    return 0 if total_one / total_two >= TARGET and gap < 1e-4 else 1


if __name__ == "__main__":
    sys.exit(main())
