"""The accounts of a simulated run: its counts, the metrics made from them, and the floor."""
