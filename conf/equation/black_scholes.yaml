# European call in the Black-Scholes model
# Source: Black and Scholes (1973).
# Reference: their formula.
dim: 1
horizon: 1
x0: 100
params: {strike: 100, volatility: 0.2, rate: 0.05}
f: -0.5 * volatility**2 * sum(x**2 * hess_diag) + rate * (u - dot(x, grad))
g: relu(x[0] - strike)
sigma: volatility * x
reference: 10.45058357
