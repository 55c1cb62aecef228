"""Classical solvers, for the equations that have one."""
