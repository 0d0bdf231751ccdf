"""Many simulations over a grid of settings, planners and seeds."""
