"""Running a sampler, and writing its plot, its draws and a table."""

import argparse
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from numpyro_levy._arrays import thinned
from numpyro_levy._arviz import import_arviz
from numpyro_levy._files import whole_or_nothing
from numpyro_levy.fits.table.result import MixtureFit

# A spreadsheet runs a cell that begins with one of these as a formula.
FORMULA_STARTS = tuple("=+-@\t\r\uff1d\uff0b\uff0d\uff20")


def sample(kernel: Any, args: argparse.Namespace, *data: Any, warmup: int = 500) -> MCMC:
    sizes = {"num_warmup": min(warmup, 2 * args.draws), "num_samples": args.draws, "num_chains": 2}
    mcmc = MCMC(kernel, chain_method="sequential", progress_bar=sys.stderr.isatty(), **sizes)
    mcmc.run(jax.random.key(args.seed), *data)
    return mcmc


def some_draws(mcmc: MCMC, count: int) -> dict[str, Any]:
    return {name: thinned(np.asarray(value), count) for name, value in mcmc.get_samples().items()}


def finish(args: argparse.Namespace, figure: Any, draws: Any, log_likelihood: bool = False) -> None:
    """Save the plot, and if asked the draws: of an MCMC run, of `fit_mixture`, or an xarray Dataset."""
    if args.save and isinstance(draws, MixtureFit):
        draws.save(args.save)
    elif args.save:
        with whole_or_nothing(args.save) as path:
            if isinstance(draws, MCMC):
                import_arviz().from_numpyro(draws, log_likelihood=log_likelihood).to_netcdf(
                    path, engine="h5netcdf"
                )
            else:
                draws.to_netcdf(path, group="posterior", engine="h5netcdf")
    if args.save:
        print(f"Saved {args.save}")
    with whole_or_nothing(args.plot, ".png") as path:
        figure.savefig(path, dpi=130)
    print(f"Saved {args.plot}")


def write_table(table: Any, path: Path) -> None:
    """As xlsx or CSV, by the file's ending. Text stays text when a spreadsheet opens it."""
    import pandas as pd

    def defused(cell: Any) -> Any:
        is_risky = isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS)
        return f"'{cell}" if is_risky else cell

    with whole_or_nothing(path) as partial:
        if path.suffix.lower() == ".xlsx":
            with pd.ExcelWriter(partial, engine="openpyxl") as book:
                table.to_excel(book, index=False)
                for row in book.sheets["Sheet1"].iter_rows():
                    for cell in row:
                        cell.data_type = "s" if cell.data_type in ("f", "e") else cell.data_type
        else:
            texts = {
                name: cells.map(defused) for name, cells in table.items() if cells.dtype.kind == "O"
            }
            safe = table.assign(**texts).rename(columns=defused)
            is_ascii = all(
                str(x).isascii()
                for x in (*safe.columns, *safe[list(map(defused, texts))].to_numpy().ravel())
            )
            # Excel reads UTF-8 only if the file begins with its mark.
            safe.to_csv(partial, index=False, encoding="utf-8" if is_ascii else "utf-8-sig")
    print(f"Saved {path}")
