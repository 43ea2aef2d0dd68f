"""How the trees of a rainforest plot follow its elevation and its slope."""

import common

import numpyro_levy as nl


def main(args):
    trees = common.numbers(common.read_columns(args, nl.datasets.bei()[::4], 2))
    terrain = nl.read_table(args.covariates) if args.covariates else nl.datasets.bei_terrain()
    window = None if args.file else ((0, 0), (1000, 500))
    fit = nl.fit_field(trees, window, covariates=terrain, **common.settings(args))
    print(fit.describe().round(3).to_string())
    common.finish(args, fit.plot().figure, fit)


if __name__ == "__main__":
    options = common.parser(__doc__, "terrain.png", 500, "the two coordinates")
    options.add_argument("--covariates", help="a table of coordinates, and of the values there")
    common.run(main, options)
