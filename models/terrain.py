"""How the trees of a rainforest plot follow its elevation and its slope."""

import numpyro_levy as nl


def main(script):
    trees = script.numbers(script.table(nl.datasets.bei()[::4], 2))
    terrain = (
        nl.read_table(script.args.covariates)
        if script.args.covariates
        else nl.datasets.bei_terrain()
    )
    window = None if script.args.file else ((0, 0), (1000, 500))
    fit = nl.fit_field(trees, window, covariates=terrain, **script.settings(num_samples=500))
    print(fit.describe().round(3).to_string())
    script.save(fit, fit.plot())


if __name__ == "__main__":
    script = nl.Script(__doc__, "terrain.png", "the two coordinates")
    script.add_argument("--covariates", help="a table of coordinates, and of the values there")
    script.run(main)
