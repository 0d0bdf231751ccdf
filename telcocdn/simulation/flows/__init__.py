"""The flow model, in which downloads share links, take time, and delay viewers' next requests.

`driver` feeds sessions to `events`, the compiled loop. There, `players` make requests, `fetches`
turns each into a chain of transfers, and `sharing` sends these at the rates that `rates` gives.
`queues` and `tcp` add the delays of a real network. docs/simulation.md describes the model.
"""

from telcocdn.jit import compile_with_callers
from telcocdn.player import access, rules

compile_with_callers(access, rules)
