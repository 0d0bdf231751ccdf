"""Where the checkout, a scenario of the tests, and the optional public data are."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RING = ROOT / "tests/support/ring.yaml"
SHARED = ROOT.parent / "shared" / "data"
"""Public networks, logs and presentations. Tests that need them skip if they are absent."""
