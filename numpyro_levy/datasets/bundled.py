"""The data sets that come with the package. `CREDITS.md`, beside them, gives their sources."""

import json
from importlib import resources

import numpy as np
import pandas as pd


def _numbers(name: str) -> np.ndarray:
    with (resources.files(__package__) / f"{name}.csv").open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1)


def _table(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / f"{name}.csv").open() as file:
        return pd.read_csv(file)


def galaxies() -> np.ndarray:
    """Velocities of 82 galaxies in Corona Borealis, in 1000 km/s.

    Collected by Postman, Huchra and Geller (1986); see also Roeder (1990).

    >>> nl.datasets.galaxies().shape
    (82,)
    """
    return _numbers("galaxies") / 1000


def faithful() -> pd.DataFrame:
    """272 eruptions of Old Faithful: their length and the waiting time, in minutes.

    From Azzalini and Bowman (1990) and Härdle (1991).

    >>> list(nl.datasets.faithful())
    ['eruptions', 'waiting']
    """
    return _table("faithful")


def fans() -> pd.DataFrame:
    """Hours in service of 70 diesel generator fans, 12 of which failed (Nelson 1982).

    >>> list(nl.datasets.fans())
    ['hours', 'failed']
    """
    return _table("fans")


def gehan() -> pd.DataFrame:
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


def lansing() -> pd.DataFrame:
    """2,251 trees of Lansing Woods on the unit square, which is 924 ft wide (Gerrard 1969).

    >>> int((nl.datasets.lansing().species == "hickory").sum())
    703
    """
    return _table("lansing")


def bei() -> pd.DataFrame:
    """3,604 trees in a plot of 1000 m by 500 m on Barro Colorado Island (Hubbell, Foster, Condit).

    >>> nl.datasets.bei().shape
    (3604, 2)
    """
    return _table("bei")


def bci() -> pd.DataFrame:
    """Counts of 225 tree species in 50 plots on Barro Colorado Island (Condit and others 2002).

    >>> nl.datasets.bci().shape
    (50, 225)
    """
    return _table("bci")


def exam() -> pd.DataFrame:
    """Normalised exam and intake scores of 4,059 pupils in 65 London schools (Goldstein and others 1993).

    >>> nl.datasets.exam().shape
    (4059, 4)
    """
    return _table("exam")


def epil() -> pd.DataFrame:
    """Seizure counts of 59 patients over four periods (Thall and Vail 1990).

    >>> nl.datasets.epil().shape
    (236, 6)
    """
    return _table("epil")


def mcycle() -> pd.DataFrame:
    """Head acceleration against time in a simulated motorcycle crash.

    Measured by Schmidt, Mattern and Schüler (1981); see also Silverman (1985).

    >>> nl.datasets.mcycle().shape
    (133, 2)
    """
    return _table("mcycle")


def pbc() -> pd.DataFrame:
    """Days to death in primary biliary cirrhosis, with a transplant as censoring.

    Collected at the Mayo Clinic; see Therneau and Grambsch (2000).

    >>> nl.datasets.pbc().shape
    (416, 7)
    """
    return _table("pbc")


def gorillas() -> pd.DataFrame:
    """Gorilla nest sites in a sanctuary, in metres (Funwi-Gabga and Mateu 2012).

    >>> nl.datasets.gorillas().shape
    (647, 2)
    """
    return _table("gorillas")


def gorillas_window() -> pd.DataFrame:
    """The vertices of the border of the sanctuary in :func:`gorillas`, in metres.

    >>> nl.datasets.gorillas_window().shape
    (21, 2)
    """
    return _table("gorillas_window")


def airquality() -> pd.DataFrame:
    """Daily air quality in New York in 1973, with missing values.

    Measured by the New York State Department of Conservation and the National Weather Service.

    >>> nl.datasets.airquality().shape
    (153, 6)
    """
    return _table("airquality")


def votes() -> pd.DataFrame:
    """Party and 16 votes in the US House of 1984, with missing values (Congressional Quarterly;
    Schlimmer 1987).

    >>> nl.datasets.votes().shape
    (435, 17)
    """
    return _table("votes")


def crabs() -> pd.DataFrame:
    """Five body measurements of rock crabs, by species and sex (Campbell and Mahon 1974).

    >>> nl.datasets.crabs().shape
    (200, 7)
    """
    return _table("crabs")


def mite() -> pd.DataFrame:
    """Counts of 35 mite species in 70 soil cores (Borcard and Legendre 1994).

    >>> nl.datasets.mite().shape
    (70, 35)
    """
    return _table("mite")


def sipoo() -> pd.DataFrame:
    """Presence of 50 bird species on 18 islands (Simberloff and Martin 1991).

    >>> nl.datasets.sipoo().shape
    (18, 50)
    """
    return _table("sipoo")


def mgus() -> pd.DataFrame:
    """Months until 1,384 patients with a gammopathy developed a malignancy or died.

    Source: Mayo Clinic; Kyle and others 2002.

    >>> nl.datasets.mgus().shape
    (1384, 4)
    """
    return _table("mgus")


def kidney() -> pd.DataFrame:
    """Two times to infection for each of 38 kidney patients.

    Source: McGilchrist and Aisbett 1991.

    >>> nl.datasets.kidney().shape
    (76, 5)
    """
    return _table("kidney")


def geyser() -> pd.DataFrame:
    """299 successive eruptions of Old Faithful. Those at night have durations of 2, 3 or 4.

    Source: Azzalini and Bowman 1990.

    >>> nl.datasets.geyser().shape
    (299, 2)
    """
    return _table("geyser")


def sp500() -> pd.DataFrame:
    """Daily returns of the S&P 500 in the 1990s, in percent.

    Source: Standard and Poor's.

    >>> nl.datasets.sp500().shape
    (2780, 1)
    """
    return _table("sp500")


def ticks() -> pd.DataFrame:
    """Ticks on 403 grouse chicks, with the altitude and the year.

    Source: Elston and others 2001.

    >>> nl.datasets.ticks().shape
    (403, 3)
    """
    return _table("ticks")


def diamonds() -> pd.DataFrame:
    """Prices, sizes and grades of a random sample of 6,000 diamonds.

    Source: Wickham 2009.

    >>> nl.datasets.diamonds().shape
    (6000, 10)
    """
    return _table("diamonds")


def austen() -> pd.DataFrame:
    """The counts of 5,169 words in the 269 chapters of Jane Austen's novels, without stop words.

    The index holds the book and the chapter. Source: Project Gutenberg.

    >>> int(nl.datasets.austen().to_numpy().sum())
    255733
    """
    with (resources.files(__package__) / "austen.csv.gz").open("rb") as file:
        entries = pd.read_csv(file, compression="gzip")
    chapters = _table("austen_chapters")
    words = _table("austen_words").term
    counts = np.zeros((len(chapters), len(words)), np.int32)
    counts[entries["document"], entries["word"]] = entries["count"]
    return pd.DataFrame(counts, pd.MultiIndex.from_frame(chapters[["book", "chapter"]]), words)


def miserables() -> pd.DataFrame:
    """For 254 pairs of the 77 characters of Les Misérables, the chapters in which both appear.

    Source: Knuth 1993.

    >>> nl.datasets.miserables().shape
    (254, 3)
    """
    return _table("miserables")


def cosmesis() -> pd.DataFrame:
    """Months between the two visits at which 95 patients' breasts were seen to have changed.

    An empty `upper` is right-censored. From Beadle and others (1984), by Klein and Moeschberger (1997).

    >>> list(nl.datasets.cosmesis())
    ['lower', 'upper', 'treatment']
    """
    return _table("cosmesis")


def turbine() -> pd.DataFrame:
    """432 turbine wheels, each inspected once for cracks, by hundreds of hours (Nelson 1982).

    >>> list(nl.datasets.turbine())
    ['hours', 'inspected', 'failed']
    """
    return _table("turbine")


def bfi() -> pd.DataFrame:
    """2,800 people's answers to 25 personality items, from 1 to 6 (Revelle, Wilt and Rosenthal 2010).

    An item's letter names its trait.

    >>> nl.datasets.bfi().shape
    (2800, 25)
    """
    return _table("bfi")


def bei_terrain() -> pd.DataFrame:
    """Elevation and slope at the centres of 10 m cells in the plot of :func:`bei`.

    Collected by Hubbell, Foster and Condit.

    >>> list(nl.datasets.bei_terrain())
    ['x', 'y', 'elevation', 'slope']
    """
    return _table("bei_terrain")


def sids() -> pd.DataFrame:
    """Births and sudden infant deaths in North Carolina's 100 counties, 1974-78 and 1979-84.

    `geometry` holds the borders, in degrees, as GeoJSON. From Symons, Grimson and Yuan (1983) and
    Cressie (1991).

    >>> int(nl.datasets.sids().deaths_1974.sum())
    667
    """
    features = json.loads((resources.files(__package__) / "sids.geojson").read_text())["features"]
    table = pd.DataFrame([x["properties"] | {"geometry": x["geometry"]} for x in features])
    table.attrs["crs"] = "OGC:CRS84"
    return table.set_index("county")
