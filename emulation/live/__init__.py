"""The live demo: a testbed with continuous viewers, and a page on which to watch and break it."""
