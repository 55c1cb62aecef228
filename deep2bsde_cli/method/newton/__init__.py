"""Newton's method on the PDE: linearise f at a network, fit the network to that linear PDE, and repeat.

Read in this order: units, scaled, policy, paths, correction, fitting, gap, assessment, learner.
Shapes: n points or paths, d coordinates, N time steps. Unless a name says "user", all is in the units of `units`.
"""
