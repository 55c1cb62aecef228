# Cheapest of 100 assets, with default risk
# Source: Han, Jentzen and E (2018), who give 57.300.
# Reference: quadrature and one Picard step, good to about 0.005.
dim: 100
horizon: 1
x0: 100
params:
  intensity: min(0.2, max(0.02, 0.2 - 0.009 * (u - 50)))
f: -0.02 * sum(x**2 * hess_diag) - 0.02 * dot(x, grad) + (intensity / 3 + 0.02) * u
g: min(x)
sigma: 0.2 * x
reference: 57.291
