"""What to buy and where, before there is a plan to make."""
