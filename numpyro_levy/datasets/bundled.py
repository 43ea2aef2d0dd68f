"""The data sets that come with the package. `CREDITS.md`, beside them, gives their sources."""

from importlib import resources
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def _numbers(name: str) -> np.ndarray:
    with (resources.files(__package__) / f"{name}.csv").open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1)


def _table(name: str) -> "pd.DataFrame":
    import pandas as pd

    with (resources.files(__package__) / f"{name}.csv").open() as file:
        return pd.read_csv(file)


def galaxies() -> np.ndarray:
    """Velocities of 82 galaxies in Corona Borealis, in 1000 km/s.

    Collected by Postman, Huchra and Geller (1986); see also Roeder (1990).

    >>> nl.datasets.galaxies().shape
    (82,)
    """
    return _numbers("galaxies") / 1000


def faithful() -> "pd.DataFrame":
    """272 eruptions of Old Faithful: their length and the waiting time, in minutes.

    From Azzalini and Bowman (1990) and Härdle (1991).

    >>> list(nl.datasets.faithful())
    ['eruptions', 'waiting']
    """
    return _table("faithful")


def fans() -> "pd.DataFrame":
    """Hours in service of 70 diesel generator fans, 12 of which failed (Nelson 1982).

    >>> list(nl.datasets.fans())
    ['hours', 'failed']
    """
    return _table("fans")


def gehan() -> "pd.DataFrame":
    """Weeks of leukaemia remission for 42 patients (Freireich and others 1963; Gehan 1965).

    >>> list(nl.datasets.gehan())
    ['weeks', 'relapsed', 'treatment']
    """
    return _table("gehan")


def coal() -> np.ndarray:
    """Dates of 191 British coal-mine explosions, in years (Jarrett 1979).

    >>> nl.datasets.coal().shape
    (191,)
    """
    return _numbers("coal")


def lansing() -> "pd.DataFrame":
    """2,251 trees of Lansing Woods on the unit square, which is 924 ft wide (Gerrard 1969).

    >>> int((nl.datasets.lansing().species == "hickory").sum())
    703
    """
    return _table("lansing")


def bei() -> "pd.DataFrame":
    """3,604 trees in a plot of 1000 m by 500 m on Barro Colorado Island (Hubbell, Foster, Condit).

    >>> nl.datasets.bei().shape
    (3604, 2)
    """
    return _table("bei")


def bci() -> "pd.DataFrame":
    """Counts of 225 tree species in 50 plots on Barro Colorado Island (Condit and others 2002).

    >>> nl.datasets.bci().shape
    (50, 225)
    """
    return _table("bci")
