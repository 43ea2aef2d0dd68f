"""Run the benchmarks and print the figures of docs/performance.md."""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
GROUPS = {
    "jumps": ("jump_laws", "jumps"),
    "methods": ("jump_laws", "methods"),
    "gibbs": ("mixtures", "gibbs"),
    "nuts": ("mixtures", "nuts"),
    "startup": ("mixtures", "startup"),
    "fit": ("waiting", "fit"),
    "command": ("waiting", "command"),
    "waits": ("whole_waits", "small"),
    "large_waits": ("whole_waits", "large"),
    "awkward_waits": ("whole_waits", "awkward"),
    "questions": ("whole_waits", "questions"),
    "tenfold": ("tenfold", "in_rows"),
    "tenfold_awkward": ("tenfold", "in_awkward_shapes"),
    "reading": ("whole_waits", "reading"),
    "bands": ("calibration", "bands"),
    "more_bands": ("calibration", "more_bands"),
    "wide": ("waiting", "wide"),
    "vectors": ("waiting", "vectors"),
    "five": ("large_data", "five"),
    "tables": ("real_tables", "labelled"),
    "votes": ("real_tables", "votes"),
    "air": ("real_tables", "air"),
    "motorcycle": ("real_tables", "motorcycle"),
    "schools": ("groups", "schools"),
    "student": ("groups", "student"),
    "hierarchy": ("groups", "hierarchy"),
    "topics": ("topics", "corpora"),
    "topic_passes": ("topics", "passes"),
    "field": ("fields", "field"),
    "scale": ("large_data", "scale"),
    "crossover": ("large_data", "crossover"),
    "million": ("large_data", "million"),
    "held_out": ("predictions", "held_out"),
    "prior": ("predictions", "prior"),
    "hickories": ("predictions", "hickories"),
    "coverage": ("predictions", "coverage"),
    "truncated": ("other_models", "truncated"),
    "survival": ("other_models", "survival"),
    "events": ("other_models", "events"),
    "features": ("other_models", "features"),
    "regimes": ("regimes", "held_out"),
    "discounts": ("graphs", "discounts"),
    "blogs": ("graphs", "blogs"),
    "groups": ("graphs", "labels"),
    "coherence": ("topics", "coherence"),
    "links": ("graphs", "links"),
    "graph_sweeps": ("graphs", "sweeps"),
    "ladder_600": ("sizes", "small"),
    "ladder_6000": ("sizes", "medium"),
    "ladder_60000": ("sizes", "large"),
    "gaps": ("sizes", "gaps"),
    "schools_mixing": ("sizes", "schools_mixing"),
    "three_normals": ("sizes", "three_normals"),
    "policy": ("sizes", "choices"),
    "imputation": ("mixed_tables", "imputation"),
    "diamonds": ("mixed_tables", "diamonds"),
    "inspections": ("inspections", "bands"),
    "inspection_waits": ("inspections", "waits"),
    "factor_imputation": ("factors", "imputation"),
    "factor_starts": ("factors", "starts"),
    "factor_waits": ("factors", "waits"),
    "points": ("areas", "points"),
    "counties": ("areas", "counties"),
    "area_bands": ("areas", "bands"),
    "area_waits": ("areas", "waits"),
    "cox": ("lifetimes", "survival"),
    "communities": ("predictions", "communities"),
    "covariates": ("covariates", "held_out"),
    "births": ("covariates", "births"),
    "covariate_sweeps": ("covariates", "sweeps"),
    "own": ("own_models", "peers"),
    "own_fits": ("own_models", "default_fits"),
    "own_questions": ("own_models", "questions"),
    "own_sweeps": ("own_models", "sweeps"),
    "many_clusters": ("own_models", "many_clusters"),
    "by_hand": ("by_hand", "gains"),
    "seeds": ("convergence", "seeds"),
    "devices": ("devices", "devices"),
    "motion": ("regimes", "motion"),
    "regime_starts": ("regimes", "starts"),
    "regime_sweeps": ("regimes", "sweeps"),
    "regime_fit": ("regimes", "default_fit"),
}


def run_group(name: str, args: argparse.Namespace) -> None:
    if args.pin:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # before JAX starts its threads
    sys.path.append(str(ROOT / "models"))
    module, function = GROUPS[name]
    for row in getattr(__import__(module), function)(args):
        compiled = "" if row.compile_seconds is None else f"{row.compile_seconds:.1f}"
        print(f"| {row.work} | {row.result} | {compiled} |", flush=True)


def run_earlier_group(name: str, flags: list[str], tree: Path, commit: str) -> None:
    """A commit runs its own benchmarks, since they import internals that may have moved."""
    script = tree / "benchmarks" / "run.py"
    source = script.read_text()
    if f'"{name}"' not in source:
        print(f"| *{commit} has no such group* | | |", flush=True)
        return
    print(f"| *the same at {commit}* | | |", flush=True)
    known = [flag for flag in flags if f'"{flag.partition("=")[0]}"' in source]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    subprocess.run([sys.executable, script, name, *known], check=True, env=environment)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument(
        "groups", nargs="*", metavar="GROUP", help=f"default: all of {', '.join(GROUPS)}"
    )
    options.add_argument(
        "--yardstick",
        type=Path,
        default=Path(__file__).with_name("exact_mixture.py"),
        help="the driver of the C sampler",
    )
    options.add_argument("--pin", action="store_true", help="use one core only (Linux)")
    options.add_argument("--splits", type=int, help="the number of random splits of each data set")
    options.add_argument("--against", metavar="COMMIT", help="also run that commit's benchmarks")
    options.add_argument("--data", type=Path, help="the folder of the data that are not bundled")
    options.add_argument(
        "--no-peers", dest="peers", action="store_false", help="skip the slow peers"
    )
    args = options.parse_args()
    if unknown := set(args.groups) - set(GROUPS):
        options.error(f"there is no group {', '.join(unknown)}")
    if len(args.groups) == 1 and not args.against:
        return run_group(args.groups[0], args)
    from importlib.metadata import version

    cpus = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    print(
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores, Python "
        f"{platform.python_version()}, JAX {version('jax')}."
    )
    print("Times are CPU seconds in float32, unless a row says otherwise.\n")
    print("| work | result | compile (s) |\n|---|---|---|", flush=True)
    flags = [f"--yardstick={args.yardstick}", *["--pin"] * args.pin]
    flags += [f"--splits={args.splits}"] * bool(args.splits)
    flags += [f"--data={args.data}"] * bool(args.data) + ["--no-peers"] * (not args.peers)
    with tempfile.TemporaryDirectory() as folder:
        if args.against:
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", args.against])
            subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        for name in args.groups or GROUPS:  # a process each, for clean timings and peak memory
            subprocess.run([sys.executable, __file__, name, *flags], check=True)
            if args.against:
                run_earlier_group(name, flags, Path(folder), args.against)


if __name__ == "__main__":
    main()
