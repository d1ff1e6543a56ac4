"""Time this checkout beside an earlier commit, in turn and each in a fresh process, and check that they agree.

    fits       five reference cases from the table in memory to standard errors, and the last on two threads
    commands   the whole of `spatiotorch fit`, without figures and with the report
    species    a simulated joint model of 50 species at 1,000 sites
    years      one evaluation of a simulated AR(1) field of 1,000 vertices by 30 years
    large      this checkout alone: 200 species, and 5,000 vertices by 30 years
    others     every other reference case but community_rank4; not run unless it is named

It exits with 1 if a target is missed.
"""

import argparse
import io
import json
import statistics
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

from tmb.compare import HEADLINE, ROOT, TOLERANCE, measure

FIRST_RELEASE = "9826fa6"
WORKLOADS = Path(__file__).with_name("_workloads.py")
COMMANDS = ["pcod_iid", "pcod_delta_gamma", "bering_stage_one"]
PARTS = ["fits", "commands", "species", "years", "large"]
GB = 1024


def checked_out(commit):
    """Kept between runs, with its compiled loops."""
    folder = ROOT / "build" / "releases" / commit
    if not folder.is_dir():
        archive = subprocess.check_output(["git", "archive", commit, "spatiotorch"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def workload(*arguments, source, threads=1):
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "result.json"
        process = measure([sys.executable, WORKLOADS, out, *map(str, arguments)], threads, PYTHONPATH=str(source))
        return process | json.loads(out.read_text())


def command(config, flag, *, source):
    with tempfile.TemporaryDirectory() as scratch:
        line = [Path(sys.executable).with_name("spatiotorch"), "fit", config, "--out", Path(scratch) / "run", flag]
        process = measure([*line, "--device", "cpu"], 1, PYTHONPATH=str(source))
        summary = json.loads((Path(scratch) / "run" / "summary.json").read_text())
    return summary | process | {"seconds": process["process_seconds"]}


class Table:
    def __init__(self, earlier, repeats):
        self.earlier, self.repeats, self.is_met = earlier, repeats, True
        print("| Work | Earlier, s | Now, s | Ratio | Target | Earlier, MiB | Now, MiB | Factorizations | Verdict |")
        print("| --- |" + " ---: |" * 7 + " --- |")

    def compare(self, name, run, target, *, repeats=None, earlier=None, lighter=False):
        sides = earlier or partial(run, source=self.earlier), partial(run, source=ROOT)
        turns = [[side() for side in sides] for _ in range(repeats or self.repeats)]
        old, new = (min(results, key=lambda result: result["seconds"]) for results in zip(*turns, strict=True))
        ratio = old["seconds"] / new["seconds"]
        faults = {
            "too slow": ratio < target,
            "another optimum": not (abs(old["nll"] - new["nll"]) <= TOLERANCE and new["converged"] >= old["converged"]),
            "more memory": lighter and new["peak_mb"] > old["peak_mb"],
        }
        counts = " to ".join(str(side["factorizations"]) for side in (old, new) if "factorizations" in side)
        seconds, peaks = [f"{s['seconds']:.2f}" for s in (old, new)], [f"{s['peak_mb']:.0f}" for s in (old, new)]
        self.row([name, *seconds, f"{ratio:.2f}", target, *peaks, counts], faults)
        return ratio

    def alone(self, name, new, most_mb):
        faults = {"too much memory": new["peak_mb"] > most_mb, "not converged": not new["converged"]}
        cells = [f"{new['seconds']:.0f}", "", f"{most_mb} MiB", "", f"{new['peak_mb']:.0f}"]
        self.row([name, "", *cells, new.get("factorizations", "")], faults)

    def row(self, cells, faults):
        found = [fault for fault, is_found in faults.items() if is_found]
        self.is_met &= not found
        print("| " + " | ".join(map(str, [*cells, ", ".join(found) or "met"])) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--commit", default=FIRST_RELEASE)
    parser.add_argument("--repeats", type=int, default=1, help="take turns so often; the best counts")
    parser.add_argument("--reference", type=Path, default=ROOT.parent / "shared" / "reference")
    options = parser.parse_args()
    if unknown := set(parts := options.parts or PARTS) - {*PARTS, "others"}:
        parser.error(f"there is no part {unknown.pop()}")
    if {"fits", "commands", "others"} & set(parts) and not options.reference.is_dir():
        parser.error(f"there is no folder {options.reference}; give --reference")
    earlier = checked_out(options.commit)
    for source in (earlier, ROOT):
        workload("linked_years", 16, source=source)  # compiles
    table = Table(earlier, options.repeats)

    def fit(case):
        return partial(workload, "reference_fit", options.reference / f"{case}.yaml")

    if "fits" in parts:
        mean = statistics.geometric_mean([table.compare(case, fit(case), 1.7) for case in HEADLINE])
        table.row(["Geometric mean", "", "", f"{mean:.2f}", 2.2, "", "", ""], {"too slow": mean < 2.2})
        last = fit(HEADLINE[-1])
        table.compare("The last: one thread, two", partial(last, threads=2), 1.4, earlier=partial(last, source=ROOT))
    for case in COMMANDS if "commands" in parts else ():
        for flag, target in (("--no-figures", 2.5), ("--figures", 1.8)):
            run = partial(command, options.reference / f"{case}.yaml", flag)
            table.compare(f"fit {case} {flag}", run, target, lighter=True)
    if "species" in parts:
        table.compare("50 species", partial(workload, "many_species", 50), 4, repeats=1)
    if "years" in parts:
        table.compare("AR(1), 1,000 by 30", partial(workload, "linked_years", 1000), 1, repeats=1)
    if "large" in parts:
        table.alone("200 species", workload("many_species", 200, source=ROOT), 8 * GB)
        table.alone("AR(1), 5,000 by 30", workload("linked_years", 5000, 1, source=ROOT), 12 * GB)
    for config in sorted(options.reference.glob("*.yaml")) if "others" in parts else ():
        if config.stem not in [*HEADLINE, "community_rank4"]:
            table.compare(config.stem, fit(config.stem), 1)
    sys.exit(not table.is_met)


if __name__ == "__main__":
    main()
