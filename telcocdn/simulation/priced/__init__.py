"""Priced caching in the simulator: `telcocdn.pricing`, compiled, for all sites at once."""

from telcocdn.jit import compile_with_callers
from telcocdn.pricing import counts, demand, layout, popularity, queue, sources, viewings, worth

compile_with_callers(counts, demand, layout, popularity, queue, sources, viewings, worth)
