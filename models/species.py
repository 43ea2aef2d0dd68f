"""How many new tree species would more plots on Barro Colorado Island show?

The model is that of `nl.fit_species`: an Indian buffet whose discount may be negative, with a
learned effort for each plot.
"""

import common

import numpyro_levy as nl
from numpyro_levy.cli import species

if __name__ == "__main__":
    options = species.add_own_options(common.parser(__doc__, "species.png", 500, species.COLUMNS))
    common.run(lambda args: species.main(args, nl.datasets.bci()), options)
