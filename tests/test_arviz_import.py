"""Two processes that import ArviZ at the same moment."""

import os
import subprocess
import sys

import matplotlib
import pytest

# The other process renames ArviZ's temporary file just before this one does.
LOSE_THE_RACE = """
import os, pathlib

def replace(self, target):
    if self.name.startswith("daily_warning"):
        print("lost")
        os.replace(self, target)
    os.replace(self, target)

pathlib.Path.replace = replace
from numpyro_levy._arviz import import_arviz
print(import_arviz().from_netcdf.__name__)
"""


def test_the_process_that_loses_still_gets_arviz(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    # Matplotlib keeps its list of fonts where it is, since building one is slow.
    environment["MPLCONFIGDIR"] = matplotlib.get_cachedir()
    printed = subprocess.check_output([sys.executable, "-c", LOSE_THE_RACE], env=environment)
    if b"lost" not in printed:
        pytest.skip("this ArviZ writes no such file here")
    assert printed.split() == [b"lost", b"from_netcdf"]
