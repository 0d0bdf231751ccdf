"""The layout of sites on a network map."""

import math

import networkx as nx
import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.topology import Topology


def site_places(topology: Topology) -> Floats:
    """Return the sites' positions in a unit square: geographic if all sites have coordinates."""
    places = np.array([(site.longitude, site.latitude) for site in topology.sites], dtype=float)
    if np.isnan(places).any() or not np.ptp(places, axis=0).any():
        graph: nx.Graph[int] = nx.empty_graph(topology.origin)
        graph.add_edges_from((link.a, link.b) for link in topology.links)
        layout = nx.kamada_kawai_layout(graph)
        places = np.array([layout[site] for site in graph], dtype=float)
    else:
        places[:, 0] *= math.cos(math.radians(places[:, 1].mean()))
    places -= places.mean(axis=0)
    fitted: Floats = places / (np.ptp(places, axis=0).max() or 1)
    return fitted
