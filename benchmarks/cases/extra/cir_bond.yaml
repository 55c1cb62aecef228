# A bond under a square-root rate that starts at zero, where the diffusion vanishes, and often returns there.
# Reference: the formula of Cox, Ingersoll and Ross.
dim: 1
horizon: 5
x0: 0
f: -0.125 * x[0] * hess_diag[0] - (0.08 - x[0]) * grad[0] + x[0] * u
g: 1
reference: 0.74219639
