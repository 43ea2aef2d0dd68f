"""Every choice of method that goes by the size of the data or by the device, with its reason.

None of them changes the posterior. A plan prints those that it took, and the tests force each on a
case small enough to enumerate. The ``policy`` benchmark measures what each one gains.
"""

import math

import jax
import numpy as np

# Slicing costs some five evaluations a scalar. Beyond this many, a NUTS trajectory is cheaper.
MAX_SLICED = 8
# A warm-up of a few hundred sweeps cannot learn the covariance of more scalars than this.
MAX_ALIGNED = 32
# On one CPU, assigning the rows in turn costs about as much as drawing all labels at once, and mixes
# far better. Past this many rows, its random reads miss the processor's cache.
MAX_SEATED_ROWS = 200_000
# A row's turn reads every number of every cluster's tracker, which is too slow beyond this many.
MAX_TRACKED = 2000
# From this many categories on, groups' rows are assigned on tables of counts, as the words of documents.
MIN_VOCABULARY = 32
# A thousand draws with more numbers than this in their topics would fill a laptop's memory.
MAX_DENSE_TOPICS = 2 * 10**6
# Below this many topics a word's turn takes no less time, so a narrower table is not compiled.
LEAST_WIDTH = 64
# Up to this many scalars, single labels split a cluster soon enough without split-merge moves.
MAX_WITHOUT_SPLITS = 100
# From this many rows on a cluster's border moves slowly, so a chain starts from a subsample's fit.
# A split by restricted scans then costs several sweeps, and is tried once in every few.
MANY_ROWS, PILOT_ROWS, SCAN_PERIOD = 5000, 2000, 8
# Fewer rows cannot back dozens of clusters, and are not worth compiling a search for those.
LEAST_CROWDED = 1000
# From this many numbers on, a CPU computes one cluster's kernel at a time and never stores them all.
STREAMED_SIZE = 20_000
# An accelerator does so only from here on, where all clusters' residuals would fill its memory.
DEVICE_STREAMED_SIZE = 4_000_000
# The slots among which labels move at once. On a CPU only those with some weight cost anything.
NUM_MOVABLE = 64
SLOTS_AT_A_TIME = 8
# Each sweep redraws the missing values of this many rows, or of an eighth of all rows if that is more.
LEAST_GAP_WINDOW = 128
# Fewer points pin a field's hyperparameters too little for a Hamiltonian move to be worth compiling.
MIN_JOINT_POINTS = 100
# That move costs some 30 sweeps, which is too long a wait past this many pairs of a point and an atom.
MAX_JOINT_PAIRS = 1_400_000
# A multinomial draw for a cell of a field costs as much as allocating this many points one by one.
POINTS_PER_CELL = 24
# Optimising a fit's program pays for its seconds only if the data have this many numbers.
MAX_QUICKLY_COMPILED = 250_000


def on_accelerator() -> bool:
    """There every step of a loop waits for the host, so the moves must have few."""
    return jax.default_backend() != "cpu"


def seats_in_turn(on_one_cpu: bool, num_rows: int, tracker_size: int) -> bool:
    return on_one_cpu and num_rows <= MAX_SEATED_ROWS and tracker_size <= MAX_TRACKED


def has_pilot(on_one_cpu: bool, num_rows: int, tracker_size: int) -> bool:
    return num_rows >= MANY_ROWS and seats_in_turn(on_one_cpu, PILOT_ROWS, tracker_size)


def skips_empty_slots(atom_shape: tuple[int, ...]) -> bool:
    """The evidence of a large atom costs more than a branch that asks whether its slot is in use."""
    return math.prod(atom_shape) >= 32


def vectorises(num_values: int, methods: list[str]) -> bool:
    """Whether a sweep gains from vector instructions what they cost to compile. A loop over rows does not."""
    return num_values >= 1000 and "collapsed" not in methods


def cost_of_a_search() -> int:
    """In evaluations. A batch of searches takes as long as its slowest, so a CPU makes few at once."""
    return 1 if on_accelerator() else 4096


def scan_period(num_rows: int) -> int:
    return SCAN_PERIOD if num_rows >= MANY_ROWS else 1


def streams(num_values: int, is_conjugate: bool = True) -> bool:
    """A user's own kernel may be costly, so it pays at any size to skip the slots of no weight."""
    if on_accelerator():
        return num_values >= DEVICE_STREAMED_SIZE
    return num_values >= STREAMED_SIZE or not is_conjugate


def scans_in_chunks(num_steps: int) -> bool:
    """An accelerator gladly repeats a chain's arithmetic for every state, to take fewer steps in turn."""
    return on_accelerator() and num_steps >= 32


def gap_window(num_rows: int, num_columns: int) -> int:
    """A row with missing values needs a factorisation of its own, which costs as much as several
    sweeps of it.
    """
    affordable = min(num_rows // 8, 2**21 // num_columns**2)
    return min(num_rows, max(LEAST_GAP_WINDOW, affordable))


def gap_batch(window: int) -> int:
    """A CPU redraws a window's rows in a few batches, so that it pays only for those that have missing
    values.
    """
    return window if on_accelerator() else min(max(window // 8, 16), window)


def sweeps_per_draw(num_rows: int) -> int:
    """On small data a CPU's sweep costs less than storing a draw, so a draw gets several."""
    return 1 if on_accelerator() else min(max(400 // max(num_rows, 1), 1), 4)


def sweeps_in_groups(num_rows: int) -> int:
    """Groups' overlapping clusters drift slowly, and a pass over a few thousand rows is cheap."""
    return max(min(40_000 // num_rows, 4 + num_rows // 800), 1)


def padded_rows(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices that repeat the rows up to a standard size, and which of them are the real ones.

    Similar tables then share a program. Small ones are mostly compiling, and so have fewer sizes.
    """
    step = 32 if size <= 96 else max(2 ** size.bit_length() // 8, 96)
    places = np.arange(-(-size // step) * step)
    return places % size, places < size


def topic_room(num_words: int) -> int:
    """The topics that a corpus supports grow about as the root of its size."""
    return min(max(int(0.56 * num_words**0.5), 64), 512)


def table_widths(room: int, multiple: int) -> tuple[int, ...]:
    """The numbers of topics for which the words' tables are compiled: fifths of the capacity."""
    step = max(-(-room // 5 // multiple) * multiple, LEAST_WIDTH)
    return (*range(step, room, step), room)


def pairs_at_a_time(num_pairs: int) -> int:
    """A batch of latent edge counts takes as long as its largest, and only pairs of hubs are large."""
    return max(num_pairs, 1) if on_accelerator() else min(max(num_pairs, 1), 2048)


def community_room(num_nodes: int) -> int:
    return 32 if num_nodes < 2000 else 64
