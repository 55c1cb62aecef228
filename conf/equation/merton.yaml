# Merton's portfolio problem, exponential utility
# Source: Merton (1969). f is singular where the Hessian vanishes.
# Reference: closed form.
dim: 1
horizon: 1
x0: 1
params: {sharpe: 0.6, aversion: 0.5}
f: 0.5 * sharpe**2 * grad[0]**2 / hess[0, 0]
g: -exp(-aversion * x[0])
sigma: 1
reference: -exp(-aversion * x[0] - 0.5 * sharpe**2 * (horizon - t))
