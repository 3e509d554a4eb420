"""A smaller network file that behaves almost as the whole one does, for a search that needs many replays."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from domain.arrays import Floats, Ints
from domain.errors import InputError
from hydraulics import toolkit as en
from hydraulics.gradients import pipe_losses
from hydraulics.inp_file import parse_network
from hydraulics.inp_text import entries
from hydraulics.network import Network, NodeKind
from hydraulics.project import Project
from hydraulics.reduction import Reduction, reduce_network

_COPIED = (
    "[RESERVOIRS]", "[TANKS]", "[PUMPS]", "[VALVES]", "[STATUS]", "[PATTERNS]", "[CURVES]", "[CONTROLS]", "[RULES]",
    "[ENERGY]", "[TIMES]", "[OPTIONS]",
)  # fmt: skip
_NAMING = ("[CONTROLS]", "[RULES]", "[STATUS]")  # sections whose junctions and pipes must stay
_TYPICAL_FLOW = 0.01  # m3/s at which pipes' resistances are compared; only Darcy-Weisbach and minor losses depend on it
_LEAST_PRESSURE = 1.0  # m, in moving an emitter


@dataclass(frozen=True, eq=False)
class Skeleton:
    network: Network
    representatives: Ints  # for each node of the whole network, the skeleton's node whose head it follows most closely


def can_skeletonise(network: Network) -> bool:
    """Not where demand depends on pressure or pipes leak, as neither can be moved to another node."""
    return not (network.pressure_demand or network.leak_areas.any())


def skeletonise(network: Network, links: Iterable[str], pressures: Floats, nodes: Iterable[int] = ()) -> Skeleton:
    """Trim the dead ends, and join pipes in series into one pipe of the same resistance.

    A dead end's demand moves to its root, which changes no other flow. A demand between two pipes is shared between
    their far ends, in inverse proportion to the resistances, which is exact only for a linear law of head loss.

    Parameters
    ----------
    network : Network
        The whole network. See `can_skeletonise`.
    links : iterable of str
        Links to keep as they are, as all pumps and valves are, and all that the file's controls name.
    pressures : ndarray, shape (nodes,)
        Typical pressures in m. An emitter that is moved loses the same water at these.
    nodes : iterable of int
        The numbers of nodes to keep.

    Returns
    -------
    Skeleton
        Its tanks and pumps are in the same order as the network's.
    """
    lines = network.text.split("\n")
    by_section: defaultdict[str, list[list[str]]] = defaultdict(list)
    for _, section, words in entries(lines):
        by_section[section].append(words)
    named = {_unquoted(word) for section in _NAMING for words in by_section[section] for word in words}
    # Tanks and reservoirs can take no demand, so their neighbours stay.
    at_storage = (network.node_kinds[network.link_ends] != NodeKind.JUNCTION).any(axis=1)
    kept_links = {*links, *(named & network.link_index.keys()), *np.array(network.link_ids)[at_storage].tolist()}
    kept_nodes = [*nodes, *(network.node_index[node] for node in named & network.node_index.keys())]
    kept_nodes += np.flatnonzero(network.base_demands.minimum(0).sum(axis=1)).tolist()  # inflows
    every_link = np.arange(len(network.link_ids))
    with np.errstate(all="ignore"):  # pumps and valves have no such resistance
        resistances = pipe_losses(network, every_link, np.full(len(every_link), _TYPICAL_FLOW))
    reduction = reduce_network(network, sorted(kept_links), kept_nodes, np.nan_to_num(resistances, posinf=0))

    project = Project(network.text, network.encoding)
    sections = {
        "[JUNCTIONS]": _junctions(network, reduction),
        **{section: by_section[section] for section in _COPIED[:2]},
        "[PIPES]": _pipes(network, reduction, by_section["[PIPES]"], resistances),
        **{section: by_section[section] for section in _COPIED[2:]},
        "[DEMANDS]": _demands(network, reduction, project),
        "[EMITTERS]": _emitters(network, reduction, project, pressures),
    }
    # The water quality sections are left out, so the option may name a node that is gone.
    sections["[OPTIONS]"] = [words for words in by_section["[OPTIONS]"] if not words[0].upper().startswith("QUAL")]
    text = "".join(f"{name}\n" + "".join(" ".join(words) + "\n" for words in rows) for name, rows in sections.items())
    skeleton = parse_network(text, network.name, network.encoding)
    if len(skeleton.link_ids) != len(reduction.first_links):
        raise InputError(f"{network.name} has a link that its skeleton lacks")
    numbers = np.array([skeleton.node_index[network.node_ids[node]] for node in reduction.nodes.tolist()])
    return Skeleton(skeleton, numbers[reduction.representatives])


def _unquoted(word: str) -> str:
    return word[1:-1] if word.startswith('"') else word


def _quoted(name: str) -> str:
    return f'"{name}"' if " " in name else name


def _junctions(network: Network, reduction: Reduction) -> Iterator[list[str]]:
    for node in reduction.nodes[network.node_kinds[reduction.nodes] == NodeKind.JUNCTION].tolist():
        yield [_quoted(network.node_ids[node]), f"{network.elevations[node] / network.units.length:.10g}"]


def _pipes(network: Network, reduction: Reduction, pipes: list[list[str]], resistances: Floats) -> Iterator[list[str]]:
    """A series takes the bore and roughness of its first pipe, and the length that gives it the whole resistance."""
    words_of = {_unquoted(words[0]): words for words in pipes}
    totals, counts = reduction.members @ np.nan_to_num(resistances, posinf=0), np.diff(reduction.members.indptr)
    for branch, link in enumerate(reduction.first_links.tolist()):
        if (words := words_of.get(network.link_ids[link])) and counts[branch] > 1:
            factor = totals[branch] / resistances[link]
            ends = [_quoted(network.node_ids[node]) for node in reduction.nodes[reduction.ends[branch]].tolist()]
            length, minor_loss = (
                factor * network.lengths[link] / network.units.length,
                factor * network.minor_losses[link],
            )
            yield [words[0], *ends, f"{length:.10g}", *words[4:6], *[f"{minor_loss:.10g}"] * (len(words) > 5)]
        elif words:
            yield words


def _demands(network: Network, reduction: Reduction, project: Project) -> Iterator[list[str]]:
    p = project.handle
    patterns = ["", *(_quoted(en.getpatternid(p, k)) for k in range(1, len(network.patterns)))]
    unit = network.units.flow * en.getoption(p, en.DEMANDMULT)
    moved = sparse.coo_array(reduction.shares @ network.base_demands)
    for node, pattern, base in zip(reduction.nodes[moved.row].tolist(), moved.col.tolist(), moved.data, strict=True):
        if base:
            yield [_quoted(network.node_ids[node]), f"{base / unit:.10g}", patterns[pattern]]


def _emitters(network: Network, reduction: Reduction, project: Project, pressures: Floats) -> Iterator[list[str]]:
    outflows = np.nan_to_num(pressures, posinf=0).clip(_LEAST_PRESSURE) ** network.emitter_exponent
    coefficients = reduction.shares @ (project.node_values(en.EMITTER) * outflows) / outflows[reduction.nodes]
    for node, coefficient in zip(reduction.nodes.tolist(), coefficients.tolist(), strict=True):
        if coefficient:
            yield [_quoted(network.node_ids[node]), f"{coefficient:.10g}"]
