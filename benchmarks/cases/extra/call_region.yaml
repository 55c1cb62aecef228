# The Black-Scholes call, learnt on a region. Reference: the Black-Scholes formula.
dim: 1
horizon: 1
x0: 100
region: [80, 120]
f: -0.02 * x[0]**2 * hess_diag[0] + 0.05 * (u - x[0] * grad[0])
g: relu(x[0] - 100)
reference: 10.450584
