"""Time grids and forward steps."""
