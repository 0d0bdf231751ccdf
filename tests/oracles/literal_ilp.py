"""The program (1) to (5) of Claeys et al. as printed: every variable, every time point."""

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, kron, vstack

from telcocdn import Scenario
from telcocdn.model.leases import Leases
from telcocdn.planners.solver import Program


def literal_program(scenario: Scenario, alpha: float = 0.5) -> tuple[Program, int]:
    """Return the program, in Mbit/s, and its number of link rows. It needs a perfect prediction.

    The columns are x by site and object, then z by node, object and edge site. Only objects that
    somebody asks for are in it. An equation is two rows, as the solver's rows have one side.
    """
    topology, profile, catalog = scenario.topology, scenario.profile, scenario.catalog
    assert profile
    assert profile.representation is not None
    objects, wanted = np.unique(profile.representation, return_inverse=True)
    edges, asker = np.unique(profile.site, return_inverse=True)
    sites, arcs = topology.origin, topology.arcs
    demands, demand = len(objects) * len(edges), wanted * len(edges) + asker
    copies, offers = sites * len(objects), (sites + 1) * demands

    times_s = np.unique([profile.start_s, profile.end_s])
    first, end = np.searchsorted(times_s, [profile.start_s, profile.end_s])
    moment = np.concatenate([*map(np.arange, first, end)])
    mbps = np.repeat(catalog.bitrate_bps[profile.representation] / 1e6, end - first)
    active = csr_array((mbps, (moment, np.repeat(demand, end - first))), (len(times_s), demands))
    mean = np.diff(times_s, append=times_s[-1]) @ active / profile.length_s

    crosses = np.zeros((len(arcs.tail), sites + 1, len(edges)))
    for node, edge in np.ndindex(crosses.shape[1:]):
        crosses[topology.arcs_along(topology.shortest_path(node, edges[edge])), node, edge] = 1
    crosses = np.tile(crosses, len(objects))
    costs = np.tensordot(np.where(arcs.is_ingress, alpha, 1 - alpha), crosses, 1) * mean

    def of_z(rows: csr_array) -> csr_array:
        return hstack([csr_array((rows.shape[0], copies)), rows], format="csr")

    def of_x(rows: csr_array) -> csr_array:
        return hstack([rows, csr_array((rows.shape[0], offers))], format="csr")

    (owner, leases), size = Leases.of(scenario), catalog.size_bytes[objects] / 1e6
    leased = (owner[objects] == np.arange(len(scenario.tenants))[:, None]) * size
    storage = [site.storage_bytes / 1e6 for site in topology.sites]
    one_server = of_z(hstack([eye_array(demands)] * (sites + 1)))
    each_z, of_copy = (
        eye_array(sites * demands, offers),
        kron(eye_array(copies), [[1]] * len(edges)),
    )
    parts = [
        (of_x(csr_array(np.tile(leased, sites))), leases[:-1] / 1e6),  # (2)
        (of_x(kron(eye_array(sites), size[None])), storage),  # (3)
        (one_server, 1),  # (5)
        (-one_server, -1),
        (hstack([-of_copy, each_z]), 0),  # z <= x
        (hstack([eye_array(copies), -of_copy.T @ each_z]), 0),  # x <= sum of z
    ]
    usable = arcs.capacity_bps * scenario.max_link_utilization / 1e6
    for arc, limit in enumerate(usable):  # (4)
        by_node = [csr_array(active * taken) for taken in crosses[arc]]
        for block in by_node:
            block.eliminate_zeros()
        parts.append((of_z(hstack(by_node)), limit))
    limits = np.concatenate([np.broadcast_to(limit, rows.shape[0]) for rows, limit in parts])
    rows = vstack([rows for rows, _ in parts], format="csr")
    program = Program(np.append(np.zeros(copies), costs.ravel()), 0.0, rows, limits)
    return program, len(usable) * len(times_s)
