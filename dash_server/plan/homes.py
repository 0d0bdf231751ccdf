"""The homes of a pool's pieces, which all sites work out by the same hash."""

from dash_server.plan.index import PlanIndex
from dash_server.storage.objects import key_of, suffix_of
from telcocdn.model.delivery import home_score, name_seed


def home_of(index: PlanIndex, name: str) -> str:
    """Return the site that keeps a piece. Outside a pool, and for manifests, that is this one."""
    plan, key = index.plan, key_of(name)
    if not plan.pool or key in index.resident or suffix_of(key) == "mpd":
        return plan.site
    seed, stripe = name_seed(key), 0
    if (found := index.find(key)) and not found[0].track.in_files:
        seed, stripe = found[0].seed, found[1] // plan.pool.stripe_segments
    elif found:
        stripe = int(name.partition("#")[2] or 0)
    weights = plan.pool.weights
    return max(weights, key=lambda site: home_score(name_seed(site), weights[site], seed, stripe))
