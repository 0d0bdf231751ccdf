"""The control loop: forecasting, planning, rolling plans out, purging and steering viewers."""
