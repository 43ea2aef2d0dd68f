"""A network from an edge list, a sparse matrix or a NetworkX graph."""

import dataclasses
import re
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from numpyro_levy._arrays import array_module, as_float, is_traced
from numpyro_levy._messages import counted, note, option
from numpyro_levy._names import composed
from numpyro_levy.graphs.simulate import Graph

TIME_NAME = re.compile(r"(?i)t|ts|time|(.*[\W_])?(timestamp|datetime|date|year|epoch|at)")
# From here on, a column of numbers is dates such as 20240131, or Unix times.
LEAST_TIME = 19_000_101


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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sides:
    """The number of nodes on each side: on the only one, or the senders and then the receivers.

    Arrays have a row for each node, side by side. Some then have a row for each side's unseen nodes.
    """

    sizes: tuple[int, ...]

    def of_rows(self, num_rows: int) -> np.ndarray:
        each = np.arange(len(self.sizes))
        return np.r_[each.repeat(self.sizes), each][:num_rows]

    def totals(self, rows: Any) -> Any:
        """Along a first axis of sides."""
        sides = self.of_rows(len(rows))
        return array_module(rows).stack([rows[sides == k].sum(0) for k in range(len(self.sizes))])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NumberedEdges:
    """Edges that have been read already, and may therefore be an argument of `jit`."""

    links: Links
    num_nodes: int = dataclasses.field(metadata={"static": True})
    # If the nodes are of two sides, the first so many are the senders.
    num_senders: int = dataclasses.field(default=0, metadata={"static": True})

    @property
    def sides(self) -> Sides:
        sizes = (self.num_senders, self.num_nodes - self.num_senders)
        return Sides(sizes if self.num_senders else sizes[1:])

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
    def roles(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that send an edge, and those that receive one."""
        return np.unique(self.links.sources), np.unique(self.links.targets)

    @property
    def two_sided(self) -> NumberedEdges:
        """A node that both sends and receives is on both sides."""
        senders, receivers = self.roles
        sources = np.searchsorted(senders, self.links.sources).astype(np.int32)
        targets = (len(senders) + np.searchsorted(receivers, self.links.targets)).astype(np.int32)
        links = self.links._replace(sources=sources, targets=targets)
        return NumberedEdges(links, len(senders) + len(receivers), len(senders))

    @classmethod
    def between_sides(cls, edges: Any, multigraph: bool | None) -> "Network":
        """The first column's nodes and then the second's, which differ even if their names do not."""
        if sparse.issparse(edges):
            matrix = sparse.coo_array(edges)
            edges = np.column_stack([*matrix.coords, matrix.data])
            edges = edges.astype(int) if not np.any(edges % 1) else edges
        elif hasattr(edges, "is_multigraph"):
            side = dict(edges.nodes(data="bipartite"))
            table = _from_networkx(edges, False, multigraph)
            if None in side.values():
                raise ValueError(
                    'edges does not say which side each node is on: set their attribute "bipartite".'
                )
            is_turned = table[0].map(side).astype(bool)
            edges = table.assign(
                a=table[0].mask(is_turned, table[1]), b=table[1].mask(is_turned, table[0])
            )[["a", "b", 2]]
        whole = cls.of(edges, True, multigraph, has_loops=False)
        return whole._replace(
            links=whole.two_sided.links, nodes=whole.nodes[np.concatenate(whole.roles)]
        )

    @property
    def degrees(self) -> np.ndarray:
        return np.bincount(np.concatenate(self.links[:2]), np.tile(self.links.counts, 2))

    @classmethod
    def of(
        cls, edges: Any, directed: bool, multigraph: bool | None, has_loops: bool = True
    ) -> "Network":
        """With `multigraph` None, it is one if the edges come with counts above 1."""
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
        codes, nodes = _numbered(ends.ravel())
        pairs = codes.reshape(-1, 2) if directed else np.sort(codes.reshape(-1, 2), axis=1)
        cells, places = np.unique(pairs @ np.array([len(nodes), 1]), return_inverse=True)
        sources, targets = (x.astype(np.int32) for x in np.divmod(cells, len(nodes)))
        totals = np.bincount(places, counts)
        _report(
            repeated=0 if multigraph else int(totals.sum()) - len(cells),
            loops=has_loops * int(np.sum(sources == targets)),
            isolated=num_listed - len(nodes),
        )
        ways = np.where(directed | (sources == targets), 1.0, 2.0)
        links = Links(sources, targets, totals if multigraph else np.ones(len(cells)), ways)
        return cls(links, pd.Index(nodes), directed, multigraph)


def _numbered(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    codes, nodes = pd.factorize(names)
    if nodes.dtype == object:
        nodes = np.fromiter(map(composed, nodes), object)
    try:
        again, nodes = pd.factorize(nodes, sort=True)
    except TypeError:  # Names of several types have no order.
        again, nodes = pd.factorize(nodes)
    return again[codes], nodes


def _report(repeated: int, loops: int, isolated: int) -> None:
    if repeated > 0:
        cure = (
            f"To keep them apart, pass {option('multigraph', True)} or {option('directed', True)}."
        )
        note(f"It leaves out {counted(repeated, 'repeated or reversed edge')}.", cure)
    if loops > 0:
        note(f"The graph keeps its {counted(loops, 'self-loop')}, since the model has them too.")
    if isolated > 0:
        note(f"It leaves out {counted(isolated, 'isolated node')}, as part of the unseen mass.")


def _read(
    edges: Any, directed: bool, multigraph: bool | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """Rows of two names, their counts, and the number of nodes if the source lists them."""
    if is_traced(edges if isinstance(edges, Array | tuple) else None):
        raise ValueError(
            "edges is traced, and the nodes must be counted: give a NumPy array, outside jit."
        )
    if isinstance(edges, Graph):
        edges = np.asarray(edges.edges)[: int(edges.num_edges)]
    if hasattr(edges, "columns") and not isinstance(edges, pd.DataFrame):
        edges = edges.to_pandas()
    if sparse.issparse(edges):
        return _from_matrix(edges, directed)
    if isinstance(edges, pd.DataFrame) and _is_matrix(edges):
        ends, counts, size = _from_matrix(edges.to_numpy(float, na_value=0), directed)
        return edges.index.to_numpy()[ends], counts, size
    num_listed = 0
    if hasattr(edges, "is_multigraph"):
        edges, num_listed = (
            _from_networkx(edges, directed, multigraph),
            len(set(map(composed, edges))),
        )
    elif type(edges).__name__.endswith("MultiEdgeView"):
        edges = [(*pair, times) for pair, times in Counter(x[:2] for x in edges).items()]
    elif type(edges).__module__.startswith("networkx"):
        edges = list(edges)
    table = pd.DataFrame(np.asarray(edges) if isinstance(edges, Array) else edges)
    table.attrs = getattr(edges, "attrs", {})
    if table.empty:
        return np.zeros((0, 2)), np.zeros(0), 0
    if table.shape[1] not in (2, 3):
        raise ValueError(
            f"edges has shape {table.shape}: give a row for each edge, with two node names and "
            "perhaps a count. Wrap a matrix of links in scipy.sparse.csr_array."
        )
    ends = _ends(table.iloc[:, :2])
    if table.shape[1] == 2:
        return ends, np.ones(len(table)), num_listed
    counts = _counts(table.iloc[:, 2], multigraph)
    if not num_listed and (counts == 0).any() and not pd.isna(ends).any():
        pairs = pd.Series(counts).groupby(list(_numbered(ends.ravel())[0].reshape(-1, 2).T))
        # A multigraph's keys number the edges between each pair from 0.
        if (counts.any() or len(counts) > 2) and (pairs.rank(method="first") - 1 == counts).all():
            is_first = (pairs.cumcount() == 0).to_numpy()
            return ends[is_first], pairs.transform("size").to_numpy(float)[is_first], 0
    return ends, counts, num_listed


def _is_matrix(table: Any) -> bool:
    is_named = table.index.dtype.kind != "i" or len(table) > 3
    return is_named and list(table.index) == list(table.columns)


def _from_matrix(links: Any, directed: bool) -> tuple[np.ndarray, np.ndarray, int]:
    if links.shape[0] != links.shape[1]:
        raise ValueError(f"edges has shape {links.shape}: a matrix of links must be square.")
    whole = sparse.csr_array(links)
    matrix = sparse.coo_array(whole if directed or (whole != whole.T).nnz else sparse.triu(whole))
    return np.column_stack(matrix.coords), matrix.data.astype(float), links.shape[0]


def _from_networkx(graph: Any, directed: bool, multigraph: bool | None) -> Any:
    rows = list(graph.edges(data="weight", default=1))
    rows += [(b, a, n) for a, b, n in rows if a != b and directed and not graph.is_directed()]
    table = pd.DataFrame(rows, columns=[0, 1, 2], dtype=object)
    table[2] = _weights(table[2], multigraph)
    if graph.is_multigraph() and multigraph is None and rows:
        table = table.groupby([0, 1], sort=False, as_index=False).sum()
    return table.infer_objects()


def _weights(weights: Any, multigraph: bool | None) -> Any:
    """NetworkX's weights are seldom counts."""
    if not multigraph and (weights != 1).any():
        note(
            "The edges' weights are left out.",
            f"If they count edges, pass {option('multigraph', True)}.",
        )
    return weights if multigraph else np.ones(len(weights))


def _ends(table: Any) -> np.ndarray:
    """NumPy would join large and negative whole numbers as floats, which merges names."""
    ends = table.to_numpy()
    if ends.dtype.kind != "f" or np.nanmax(np.abs(ends), initial=0) < 2**53:
        return ends
    if any(kind.kind == "f" for kind in table.dtypes):
        raise ValueError(
            f"edges names a node {np.nanmax(ends):.17g}, a float too large to tell from its "
            "neighbours: give the names as whole numbers or as text."
        )
    return table.astype(object).to_numpy()


def _counts(column: Any, multigraph: bool | None) -> np.ndarray:
    if isinstance(column.iloc[0], dict):
        column = pd.Series(_weights(column.map(lambda x: x.get("weight", 1)), multigraph))
    elif column.name == "weight" and "directed" in column.attrs:  # From GraphML.
        column = pd.Series(_weights(column.fillna(1), multigraph))
    counts = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    are_years = len(counts) >= 10 and counts.min() >= 1900 and counts.max() <= 2100
    is_named = column.dtype.kind == "M" or TIME_NAME.fullmatch(str(column.name))
    if column.name == "count" or not (is_named or are_years or counts.min() >= LEAST_TIME):
        return counts
    note(
        f"The third column of edges holds times, such as {column.iloc[0]}, and is left out: each "
        'row is one edge. If it holds counts, name it "count".'
    )
    return np.ones(len(counts))


def between_sides(edges: Any, multigraph: bool) -> NumberedEdges:
    return (
        edges
        if isinstance(edges, NumberedEdges)
        else Network.between_sides(edges, multigraph).two_sided
    )
