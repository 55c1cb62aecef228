# A game: one player maximises over the first variance and the other minimises over the second, so f is neither
# convex nor concave. The solution is manufactured.
dim: 2
horizon: 1
x0: [0.4, 0.1]
params:
  exact: exp(t - 1) * sin(x[0]) * cos(x[1])
  source: exact + 0.5 * max(-exact, -0.3 * exact) + 0.5 * min(-0.8 * exact, -0.4 * exact)
f: source - 0.5 * max(hess_diag[0], 0.3 * hess_diag[0]) - 0.5 * min(0.8 * hess_diag[1], 0.4 * hess_diag[1])
g: sin(x[0]) * cos(x[1])
reference: exact
