# Butterfly under uncertain volatility
# Source: the uncertain-volatility model of Avellaneda, Levy and Parás (1995).
# The worst-case price of a 90/100/110 butterfly.
# Reference: finite differences.
dim: 1
horizon: 0.25
x0: 100
params: {rate: 0.1, low: 0.15, high: 0.25}
f: -0.5 * sum(x**2 * where(hess_diag >= 0, high, low)**2 * hess_diag) + rate * (u - dot(x, grad))
g: mean(relu(x - 90) - 2 * relu(x - 100) + relu(x - 110))
sigma: 0.2 * x
reference: 4.881535
