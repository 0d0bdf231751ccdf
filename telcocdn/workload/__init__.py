"""Workload generation: demand, forecasts and viewing sessions, reproducible from a seed."""
