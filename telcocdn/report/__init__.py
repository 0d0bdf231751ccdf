"""Plans and results, laid out for people."""
