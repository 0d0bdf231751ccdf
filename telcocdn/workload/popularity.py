"""The Zipf-Mandelbrot model of content popularity at each site."""

import numpy as np

from telcocdn.model.arrays import Floats


def zipf_popularity(
    sites: int, representations: int, *, alpha: float, q: float, similarity: float, seed: int
) -> Floats:
    """Return each site's share of viewers per representation, by the Zipf-Mandelbrot law.

    A site ranks by the weighted geometric mean of a rank common to all sites and a rank of its
    own, so `similarity` 1 gives every site the same ranking and 0 gives independent ones.
    """
    rng = np.random.default_rng([seed, 0])
    ranks = np.arange(1, representations + 1, dtype=float)
    weights = (ranks + q) ** -alpha
    common = np.log(rng.permutation(ranks))
    popularity = np.empty((sites, representations))
    for site in range(sites):
        score = similarity * common + (1 - similarity) * np.log(rng.permutation(ranks))
        popularity[site, np.argsort(score, kind="stable")] = weights / weights.sum()
    return popularity
