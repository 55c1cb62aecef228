# A cubic reaction that pulls u to a manufactured solution a hundred times faster than it diffuses.
dim: 3
horizon: 1
x0: 0.3
params:
  phase: t + sum(x) / sqrt(dim)
  exact: 1 + 0.5 * sin(phase)
f: -0.5 * trace(hess) + 30 * (u**3 - exact**3) + 0.5 * cos(phase) - 0.25 * sin(phase)
g: 1 + 0.5 * sin(1 + sum(x) / sqrt(dim))
reference: exact
