"""Showing a fit: its file, its results, its table and its plot."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from numpyro_levy._files import whole_or_nothing
from numpyro_levy.files.reader import Sheet
from numpyro_levy.files.writing import write_back, write_table
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.report import for_terminal, results_by_row, write_report


def save(args: argparse.Namespace, fit: Fit) -> None:
    if args.save:
        fit.save(args.save)
        print(f"Saved {args.save}")


def save_plot(args: argparse.Namespace, figure: Any) -> None:
    with whole_or_nothing(args.plot, ".png") as path:
        figure.savefig(path, dpi=130)
    print(f"Saved {args.plot}")


def show(args: argparse.Namespace, fit: Fit, sheet: Sheet | None = None, **options: Any) -> None:
    """The fit is saved first, so that no later fault can lose it. Its rows are the sheet's, if any."""
    save(args, fit)
    print(for_terminal(fit, **options), end="\n\n")
    if getattr(args, "output", None):
        added, filled = results_by_row(fit)
        if sheet:
            write_back(sheet, filled, added, args.output)
        else:
            write_table(pd.DataFrame(added), args.output)
    save_plot(args, fit.plot(**options).figure)
    if args.report:
        write_report(fit, args.report, args.line, Path(args.file).name, **options)
        print(f"Saved {args.report}")
