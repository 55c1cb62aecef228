# Black-Scholes-Barenblatt equation (Table 2)
# Source: Beck, E and Jentzen (arXiv:1709.05963).
# Reference: closed form. The payoff is convex, so the high volatility always applies.
dim: 100
horizon: 1
x0: where(index % 2 == 0, 1, 0.5)
params: {rate: 0.05, low: 0.1, high: 0.4}
f: -0.5 * sum(x**2 * where(hess_diag >= 0, high, low)**2 * hess_diag) + rate * (u - dot(x, grad))
g: sum(x**2)
sigma: 0.4 * x
reference: exp((rate + high**2) * (horizon - t)) * sum(x**2)
