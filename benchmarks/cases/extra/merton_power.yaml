# Merton's problem with power utility: f is singular, and g exists only for positive wealth.
dim: 1
horizon: 2
x0: 10
params: {sharpe: 0.3, rate: 0.03, power: 0.3}
f: 0.5 * sharpe**2 * grad[0]**2 / hess_diag[0] - rate * x[0] * grad[0]
g: x[0]**power / power
reference: x[0]**power / power * exp(power * (rate + 0.5 * sharpe**2 / (1 - power)) * (horizon - t))
