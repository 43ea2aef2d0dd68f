"""A network from an edge list, a sparse matrix or a NetworkX graph."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from numpyro_levy._arrays import as_float, is_traced
from numpyro_levy.graphs.simulate import Graph


class Links(NamedTuple):
    """Each linked pair once, as the two nodes' numbers."""

    sources: Any
    targets: Any
    # The edges between the pair. In a simple graph it is 1, and stands for 1 or more.
    counts: Any
    # The pair's rate over the product of its weights: 2 if an edge may run either way, or else 1.
    ways: Any

    def degrees(self, counts: Array, num_nodes: int) -> Array:
        """The ends of edges at each node."""
        return jnp.add(*(jax.ops.segment_sum(counts, ends, num_nodes) for ends in self[:2]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NumberedEdges:
    """Edges that have been read already, and may therefore be an argument of `jit`."""

    links: Links
    num_nodes: int = dataclasses.field(metadata={"static": True})

    def __len__(self) -> int:
        return len(self.links.counts)

    @classmethod
    def of(cls, edges: Any, directed: bool, multigraph: bool) -> "NumberedEdges":
        return edges if isinstance(edges, cls) else Network.of(edges, directed, multigraph).numbered

    @property
    def degrees(self) -> Array:
        return self.links.degrees(as_float(self.links.counts), self.num_nodes)


class Network(NamedTuple):
    links: Links
    # The nodes that have a link, in sorted order if their names can be sorted.
    nodes: Any
    directed: bool
    multigraph: bool

    @property
    def numbered(self) -> NumberedEdges:
        return NumberedEdges(self.links, len(self.nodes))

    @property
    def degrees(self) -> np.ndarray:
        return np.bincount(np.concatenate(self.links[:2]), np.tile(self.links.counts, 2))

    @classmethod
    def of(cls, edges: Any, directed: bool, multigraph: bool | None) -> "Network":
        """With `multigraph` None, it is one if the edges come with counts above 1."""
        import pandas as pd

        ends, counts, num_listed = _read(edges, directed, multigraph)
        if (is_nameless := pd.isna(ends).any(1)).any():
            raise ValueError(
                f"edges has no node name in row {is_nameless.argmax()}: fill or remove it."
            )
        if (bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))).any():
            row = bad.argmax()
            raise ValueError(
                f"edges has the count {counts[row]:g} in row {row}, for {ends[row].tolist()}: counts "
                "must be whole numbers, not negative. If they are weights, leave them out."
            )
        if not counts.any():
            raise ValueError("edges holds no row with an edge: give at least one pair of nodes.")
        num_listed = num_listed or (0 if counts.all() else len(pd.unique(ends.ravel())))
        ends, counts = ends[counts > 0], counts[counts > 0]
        multigraph = bool(counts.max() > 1) if multigraph is None else multigraph
        codes, nodes = pd.factorize(ends.ravel(), sort=True)
        pairs = codes.reshape(-1, 2) if directed else np.sort(codes.reshape(-1, 2), axis=1)
        cells, places = np.unique(pairs @ np.array([len(nodes), 1]), return_inverse=True)
        sources, targets = (x.astype(np.int32) for x in np.divmod(cells, len(nodes)))
        totals = np.bincount(places, counts)
        _report(
            repeated=0 if multigraph else int(totals.sum()) - len(cells),
            loops=int(np.sum(sources == targets)),
            isolated=num_listed - len(nodes),
        )
        ways = np.where(directed | (sources == targets), 1.0, 2.0)
        links = Links(sources, targets, totals if multigraph else np.ones(len(cells)), ways)
        return cls(links, pd.Index(nodes), directed, multigraph)


def _report(repeated: int, loops: int, isolated: int) -> None:
    notes = {
        "repeated or reversed edge(s) count once, unless multigraph=True or directed=True": repeated,
        "self-loop(s) are kept, since the model has them too": loops,
        "isolated node(s) are left out, and belong to the unseen mass": isolated,
    }
    if found := [f"{number:,} {note}" for note, number in notes.items() if number > 0]:
        warnings.warn(f"In edges, {'; '.join(found)}.", stacklevel=5)


def _read(
    edges: Any, directed: bool, multigraph: bool | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """Rows of two names, their counts, and the number of nodes if the source lists them."""
    import pandas as pd

    if is_traced(edges if isinstance(edges, Array | tuple) else None):
        raise ValueError(
            "edges is traced, and the nodes must be counted: give a NumPy array, outside jit."
        )
    if isinstance(edges, Graph):
        edges = np.asarray(edges.edges)[: int(edges.num_edges)]
    if sparse.issparse(edges):
        if edges.shape[0] != edges.shape[1]:
            raise ValueError(f"edges has shape {edges.shape}: a matrix of links must be square.")
        whole = sparse.csr_array(edges)
        matrix = sparse.coo_array(
            whole if directed or (whole != whole.T).nnz else sparse.triu(whole)
        )
        return np.column_stack(matrix.coords), matrix.data.astype(float), edges.shape[0]
    num_listed = 0
    if hasattr(edges, "is_multigraph"):  # NetworkX, whose weights are seldom counts.
        is_multigraph, num_listed = edges.is_multigraph(), edges.number_of_nodes()
        rows = [(a, b, n if multigraph else 1) for a, b, n in edges.edges(data="weight", default=1)]
        rows += [(b, a, n) for a, b, n in rows if a != b and directed and not edges.is_directed()]
        edges = pd.DataFrame(rows)
        if is_multigraph and multigraph is None and len(rows):
            edges = edges.groupby([0, 1], sort=False, as_index=False).sum()
    if hasattr(edges, "columns") and not isinstance(edges, pd.DataFrame):
        edges = edges.to_pandas()
    table = pd.DataFrame(np.asarray(edges) if isinstance(edges, Array) else edges)
    if table.empty:
        return np.zeros((0, 2)), np.zeros(0), 0
    if table.shape[1] not in (2, 3):
        raise ValueError(
            f"edges has shape {table.shape}: give a row for each edge, with two node names and "
            "perhaps a count. Wrap a matrix of links in scipy.sparse.csr_array."
        )
    counts = pd.to_numeric(table.iloc[:, 2], errors="coerce") if table.shape[1] == 3 else None
    counts = np.ones(len(table)) if counts is None else counts.to_numpy(float, na_value=np.nan)
    return table.iloc[:, :2].to_numpy(), counts, num_listed
