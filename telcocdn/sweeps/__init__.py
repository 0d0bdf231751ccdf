"""Parameter sweeps: many simulations over a grid of settings, planners and seeds."""
