# Call spread under uncertain volatility
# Source: the uncertain-volatility model of Avellaneda, Levy and Parás (1995).
# The worst-case price of a 90/110 spread, with a volatility between 10% and 20%.
# Reference: finite differences.
dim: 1
horizon: 1
x0: 100
params: {low: 0.1, high: 0.2}
f: -0.5 * sum(x**2 * where(hess_diag >= 0, high, low)**2 * hess_diag)
g: mean(relu(x - 90) - relu(x - 110))
sigma: 0.15 * x
reference: 11.20456
