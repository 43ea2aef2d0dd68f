"""Bayesian nonparametric fits of a table: each gives a summary, a plot and saved results."""

import argparse
import atexit
import gc
import os
import sys
from pathlib import Path

import jax

from numpyro_levy.cli import events, field, graph, mixture, regimes, species, survival, topics
from numpyro_levy.cli.options import execute
from numpyro_levy.infer import programs

SUBCOMMANDS = {
    "mixture": mixture,
    "survival": survival,
    "events": events,
    "field": field,
    "species": species,
    "regimes": regimes,
    "topics": topics,
    "graph": graph,
}


def cache_folder() -> Path:
    """Where this system keeps a user's caches."""
    usual = {"win32": os.environ.get("LOCALAPPDATA"), "darwin": "~/Library/Caches"}.get(
        sys.platform
    )
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or usual or "~/.cache").expanduser() / "numpyro-levy"
    )


def _keep_compiled_programs() -> None:
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        try:
            cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            print(f"warning: compiled programs are not kept ({error}).", file=sys.stderr)
            return
        jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
        programs.folder = cache_folder()
        programs.trim(cache_folder())
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _spare_the_collector() -> None:
    """Python would search all imported objects for garbage, many times and once more at the end."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    options = argparse.ArgumentParser("numpyro-levy", description=__doc__)
    choices = options.add_subparsers(required=True, metavar="SUBCOMMAND")
    for name, module in SUBCOMMANDS.items():
        own = choices.add_parser(name, help=module.__doc__, description=module.__doc__)
        own.add_argument("file", help="a text table or xlsx file of at most 50 MiB")
        module.add_options(own)
        own.add_argument(
            "--no-cache",
            action="store_true",
            help="do not keep compiled programs in the user's cache folder",
        )
        own.set_defaults(main=module.main)
    args = options.parse_args(arguments)
    _spare_the_collector()
    os.environ.setdefault("MPLBACKEND", "Agg")  # Plots go to files, and no window opens.
    if args.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _keep_compiled_programs()
    execute(args.main, args)


if __name__ == "__main__":
    main()
