"""The steering server, which sends viewers to their nearest healthy cache."""
