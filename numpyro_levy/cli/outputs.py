"""Showing a fit: its file, its story, its table and its plot."""

import argparse
from pathlib import Path
from typing import Any

from numpyro_levy._files import whole_or_nothing
from numpyro_levy.files.reader import Sheet
from numpyro_levy.files.writing import write_back, write_table
from numpyro_levy.fits.fit import Fit, results_by_row, told, write_report


def save(args: argparse.Namespace, fit: Fit) -> None:
    if args.save:
        fit.save(args.save)
        print(f"Saved {args.save}")


def save_plot(args: argparse.Namespace, figure: Any) -> None:
    with whole_or_nothing(args.plot, ".png") as path:
        figure.savefig(path, dpi=130)
    print(f"Saved {args.plot}")


def show(args: argparse.Namespace, fit: Fit, sheet: Sheet | None = None, **of_plot: Any) -> None:
    """The fit is saved first, so that no later fault can lose it.

    Its rows are the sheet's, if one is given.
    """
    import pandas as pd

    save(args, fit)
    print(told(fit), end="\n\n")
    if getattr(args, "output", None):
        filled, added = results_by_row(fit)
        if sheet:
            write_back(sheet, filled, added, args.output)
        else:
            write_table(pd.DataFrame(added), args.output)
    save_plot(args, figure := fit.plot(**of_plot).figure)
    if getattr(args, "report", None):
        write_report(fit, args.report, args.notes, args.line, Path(args.file).name, figure)
        print(f"Saved {args.report}")
