"""Gorilla nests in a sanctuary: the command's field model, inside a polygon far from the origin."""

import common

import numpyro_levy as nl
from numpyro_levy.cli import field


def main(args):
    border = None if args.file else nl.datasets.gorillas_window()
    field.main(args, bundled=nl.datasets.gorillas(), region=border)


if __name__ == "__main__":
    common.run(
        main, field.add_own_options(common.parser(__doc__, "gorillas.png", 500, field.COLUMNS))
    )
