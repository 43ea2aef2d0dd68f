"""Running a subcommand: its outputs are checked first, and bad input ends it with one line."""

import argparse
import functools
import itertools
import os
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

from numpyro_levy._checks import require
from numpyro_levy._files import require_writable
from numpyro_levy._messages import spelled_by, taking_notes
from numpyro_levy.cli.options import as_flag

TABLE_ENDINGS = {".csv", ".tsv", ".txt", ".xlsx"}


def _check_formats(args: argparse.Namespace) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    pictures = {f".{name}" for name in FigureCanvasBase.get_supported_filetypes()} - {".pgf"}
    for name, endings in (("plot", pictures), ("output", TABLE_ENDINGS)):
        path = getattr(args, name, None)
        if path and path.suffix and path.suffix.lower() not in endings:
            raise ValueError(
                f"--{name} {path}: choose a name that ends in {', '.join(sorted(endings))}."
            )


def _unused(name: str) -> Path:
    """Only a name that the user gave may replace a file."""
    usual = Path(name)
    numbered = (usual.with_stem(f"{usual.stem}_{number}") for number in itertools.count(2))
    return next(x for x in itertools.chain([usual], numbered) if not os.path.lexists(x))


def _check_outputs(args: argparse.Namespace) -> None:
    """Before the fit, so that no work is lost to a wrong name."""
    if hasattr(args, "output_ending") and args.file and not args.output:
        args.output = _unused(f"{Path(args.file).stem}_{args.output_ending}.csv")
    if hasattr(args, "usual_plot") and not args.plot:
        args.plot = _unused(args.usual_plot)
    _check_formats(args)
    outputs = (getattr(args, name, None) for name in ("plot", "save", "output", "report"))
    paths = [path.expanduser() for path in outputs if path]
    given = (getattr(args, name, None) for name in ("file", "region", "fit", "covariates"))
    inputs = [Path(x).expanduser() for x in given if isinstance(x, str)]
    for path in paths:
        require_writable(path)
        if path.exists() and any(x.exists() and path.samefile(x) for x in inputs):
            raise ValueError(f"{path} is the data file: give another name for the output.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(
            f"two outputs have the same name ({', '.join(map(str, paths))}): change one."
        )


def execute(main: Callable[[argparse.Namespace], None], args: argparse.Namespace) -> None:
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    # A fit that is told to stop returns its draws so far, and they are saved.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with spelled_by(functools.partial(as_flag, args)), taking_notes():
            _check_outputs(args)
            if getattr(args, "num_samples", None) is not None:
                cure = "ask for at least 10 draws."
                require(args.num_samples >= 10, "num_samples", args.num_samples, cure)
            main(args)
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"error: {' '.join(str(error).split())}")
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        signal.signal(signal.SIGTERM, before)
