"""Time our fit beside TMB's on reference cases, each in a fresh process, and check that they agree.

TMB needs R: on Debian, apt-get install r-base-dev r-cran-tmb r-cran-jsonlite libopenblas0-pthread.
"""

# Only the standard library is imported: a child's peak memory starts from its parent's.
import argparse
import hashlib
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[2]
HEADLINE = ["pcod_iid", "pcod_ar1", "pcod_delta_gamma", "bering_stage_one", "west_coast_local_trend"]
OTHERS = ["pcod_spatial", "rex_sole_year_cohort", "mammals"]
TOLERANCE = 0.002  # on the negative log likelihood
METHOD = """\
Seconds are wall time from the table in memory to standard errors. TMB's cover starting values, taping, nlminb and
sdreport; its design, mesh and tree matrices and its METIS ordering are made beforehand and not counted, while ours
are. "Recorded" is the CPU time of the case's own peer, from its JSON file, perhaps on another machine.
"Process" adds start-up and imports, and on our side the index, figures and files of a run."""


class BenchmarkError(Exception):
    pass


def measure(command, threads, *, allowed=(0,), folder=None, **variables):
    """Run a command to its end; return its wall time, CPU time and peak memory."""
    counts = ["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"]
    environment = os.environ | dict.fromkeys(counts, str(threads)) | variables
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        started = time.perf_counter()
        process = subprocess.Popen(command, env=environment, cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode not in allowed:
            log.seek(0)
            raise BenchmarkError(f"{Path(command[0]).name} exited with {process.returncode}: {log.read()[-1500:]}")
    return {
        "process_seconds": seconds,
        "process_cpu_seconds": usage.ru_utime + usage.ru_stime,
        "peak_mb": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    }


def compiled_template():
    """The template's library and the seconds that it took to compile, cached by source, TMB version and machine."""
    ask = ["Rscript", "-e", 'library(jsonlite); cat(R.version.string, format(packageVersion("TMB")))']
    try:
        versions = subprocess.check_output(ask, stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError) as error:
        raise BenchmarkError(f"{__doc__.splitlines()[-1]} Or pass --ours-only.") from error
    sources = [*sorted(HERE.glob("*.[ch]pp")), HERE / "compile.R"]
    key = hashlib.sha256(b"".join([versions, platform.node().encode(), *(path.read_bytes() for path in sources)]))
    folder = ROOT / "build" / "tmb" / key.hexdigest()[:16]
    record = folder / "compile.json"
    if not record.exists():
        print("Compiling the TMB template, once.", file=sys.stderr)
        folder.mkdir(parents=True, exist_ok=True)
        for path in sources:
            shutil.copy(path, folder)
        record.write_text(json.dumps(measure(["Rscript", "compile.R"], 1, folder=folder)))
    return folder / "peer.so", json.loads(record.read_text())["process_seconds"]


def import_seconds(with_tmb):
    seconds = {"ours": measure([sys.executable, "-c", "import spatiotorch.training.fitting"], 1)["process_seconds"]}
    if with_tmb:
        seconds["TMB"] = measure(["Rscript", "-e", "library(Matrix); library(TMB)"], 1)["process_seconds"]
    return seconds


def fit_ours(config, threads, device, scratch):
    run = Path(tempfile.mkdtemp(dir=scratch)) / "run"
    command = [Path(sys.executable).with_name("spatiotorch"), "fit", config, "--out", run, "--device", device]
    process = measure(command, threads, allowed=(0, 3))
    summary = json.loads((run / "summary.json").read_text())
    kept = {key: summary[key] for key in ("nll", "converged", "max_gradient", "factorizations")}
    return kept | {"seconds": summary["seconds"]["fit"], "index_seconds": summary["seconds"].get("index")} | process


def fit_tmb(config, threads, library, scratch, best):
    """With several threads TMB can give them to its tapes (OpenMP), to BLAS, or not use them: the fastest counts."""
    inputs, out = scratch / "inputs.json", scratch / "tmb.json"
    if not inputs.exists():
        measure([sys.executable, HERE / "inputs.py", config, inputs], 1)
    ways = [(best["openmp_threads"], best["blas_threads"])] if best else [(1, 1), (threads, 1), (1, threads)]
    fits = []
    for tapes, blas in dict.fromkeys(ways):
        process = measure(["Rscript", HERE / "fit.R", library, inputs, out, str(tapes)], blas)
        fits.append(json.loads(out.read_text()) | process | {"openmp_threads": tapes, "blas_threads": blas})
    return min(fits, key=lambda fit: (not fit["converged"], fit["seconds"]))


def run_case(config, options, library):
    reference = json.loads(config.with_suffix(".json").read_text())
    cost = reference.get("cost", {})
    recorded = sum(cost.get(f"{step}_cpu_seconds", 0) for step in ("setup", "fit", "hessian")) or None
    row = {"case": config.stem, "recorded_seconds": recorded, "faults": [], "all_seconds": {}}
    with tempfile.TemporaryDirectory() as folder:
        sides = {"ours": lambda: fit_ours(config, options.threads, options.device, Path(folder))}
        if library:
            sides["tmb"] = lambda: fit_tmb(config, options.threads, library, Path(folder), row.get("tmb"))
        for side in [*sides] * options.repeats:
            try:
                fit = sides[side]()
            except BenchmarkError as error:
                row["faults"].append(f"{side}: {error}")
                continue
            if not fit["converged"]:
                row["faults"].append(f"{side} did not converge")
            row["all_seconds"].setdefault(side, []).append(fit["seconds"])
            row[side] = min(fit, row.get(side, fit), key=lambda fit: fit["seconds"])
    if "ours" in row:
        row["gap"] = row["ours"]["nll"] - row.get("tmb", reference["optimum"])["nll"]
        if not abs(row["gap"]) <= TOLERANCE:
            row["faults"].append(f"the negative log likelihoods differ by {row['gap']:.3g}")
    # A time to a wrong answer has no ratio.
    if "tmb" in row and not row["faults"]:
        row["ratio"] = row["tmb"]["seconds"] / row["ours"]["seconds"]
    return row


def table(rows):
    columns = [
        ("Case", None, "case", ""),
        ("Ours (s)", "ours", "seconds", ".2f"),
        ("TMB (s)", "tmb", "seconds", ".2f"),
        ("TMB / ours", None, "ratio", ".1f"),
        ("Recorded (s)", None, "recorded_seconds", ".2f"),
        ("nll gap", None, "gap", "+.0e"),
        ("Factorizations", "ours", "factorizations", "d"),
        ("Index (s)", "ours", "index_seconds", ".2f"),
        ("Our process (s)", "ours", "process_seconds", ".1f"),
        ("TMB process (s)", "tmb", "process_seconds", ".1f"),
        ("Our peak (MB)", "ours", "peak_mb", ".0f"),
        ("TMB peak (MB)", "tmb", "peak_mb", ".0f"),
    ]

    def cell(row, side, key, style):
        value = (row.get(side, {}) if side else row).get(key)
        return "" if value is None else format(value, style)

    lines = [[title for title, *_ in columns], ["---"] + ["---:"] * (len(columns) - 1)]
    lines += [[cell(row, *column[1:]) for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def geometric_mean(rows):
    """Over the headline cases if all of them were run, else over those that were; none if any of them failed."""
    if set(HEADLINE) <= {row["case"] for row in rows}:
        rows = [row for row in rows if row["case"] in HEADLINE]
    if not all("ratio" in row for row in rows):
        return None
    return {"ratio": statistics.geometric_mean(row["ratio"] for row in rows), "cases": [row["case"] for row in rows]}


def show(results):
    rows = results["cases"]
    print(f"Threads: {results['threads']}. Best of {results['repeats']}.", end=" ")
    print(f"Device: {results['device']}. Machine: {results['machine']}.\n")
    print(table(rows), end="\n\n")
    if mean := results["geometric_mean"]:
        print(f"Geometric mean of TMB / ours: {mean['ratio']:.1f}, over {', '.join(mean['cases'])}.\n")
    print(METHOD)
    print("Imports, left out:", ", ".join(f"{side} {s:.1f} s" for side, s in results["import_seconds"].items()) + ".")
    if results["compile_seconds"]:
        print(f"Compiling the TMB template, left out: {results['compile_seconds']:.0f} s.")
    else:
        print("TMB was not run: the gap is to the optimum in each case's JSON file.")
    for row in rows:
        sides = [row[side] for side in ("ours", "tmb") if side in row]
        if any(side["process_cpu_seconds"] < 0.9 * side["process_seconds"] for side in sides):
            print(f"{row['case']}: a process waited for over a tenth of its time. Run again on an idle machine.")
        for fault in row["faults"]:
            print(f"FAILED {row['case']}: {fault}")


def parse_options():
    named = ", ".join(sorted(path.stem for path in HERE.parent.glob("[!_]*.py")))
    parser = argparse.ArgumentParser(
        "scripts/benchmark", description=__doc__, epilog=f"Other benchmarks, run as scripts/benchmark NAME: {named}."
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", default=HEADLINE + OTHERS, help="default: %(default)s")
    parser.add_argument("--threads", type=int, choices=[1, 2], default=1, help="for each side")
    parser.add_argument(
        "--repeats", type=int, choices=range(1, 10), default=1, metavar="N", help="take turns N times; the best counts"
    )
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="for our side")
    parser.add_argument(
        "--reference", type=Path, default=ROOT.parent / "shared" / "reference", help="folder of CASE.yaml and CASE.json"
    )
    parser.add_argument("--out", type=Path, metavar="FILE.json", help="also write every measurement here")
    parser.add_argument("--ours-only", action="store_true", help="leave TMB out")
    options = parser.parse_args()
    for case in options.cases:
        if not all((options.reference / f"{case}.{kind}").is_file() for kind in ("yaml", "json")):
            parser.error(f"{options.reference} lacks {case}.yaml or {case}.json, and the other benchmarks are: {named}")
    if options.out and not options.out.parent.is_dir():
        parser.error(f"--out: there is no folder {options.out.parent}")
    return options


def main():
    options = parse_options()
    try:
        library, compile_seconds = (None, None) if options.ours_only else compiled_template()
        imports = import_seconds(with_tmb=library is not None)
    except BenchmarkError as error:
        sys.exit(str(error))
    rows = []
    for case in options.cases:
        print(f"Fitting {case}", file=sys.stderr)
        rows.append(run_case(options.reference / f"{case}.yaml", options, library))
    results = {
        "threads": options.threads,
        "repeats": options.repeats,
        "device": options.device,
        "machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
        "compile_seconds": compile_seconds,
        "import_seconds": imports,
        "geometric_mean": geometric_mean(rows),
        "cases": rows,
    }
    show(results)
    if options.out:
        options.out.write_text(json.dumps(results, indent=2))
    sys.exit(any(row["faults"] for row in rows))


if __name__ == "__main__":
    main()
