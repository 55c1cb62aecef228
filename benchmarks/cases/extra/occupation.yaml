# The time that a Brownian motion spends above one half: f jumps in x. Reference: quadrature.
dim: 1
horizon: 1
x0: 0
f: -0.5 * hess_diag[0] - where(x[0] > 0.5, 1, 0)
g: 0
reference: 0.20963926
