# Geometric basket under uncertain volatility
# Source: the uncertain-volatility model of Avellaneda, Levy and Parás (1995).
# The worst-case price of a 90/110 call spread on the geometric mean of five assets.
# Reference: finite differences on the one-dimensional equation of the mean.
dim: 5
horizon: 1
x0: 100
params:
  low: 0.1
  high: 0.2
  basket: exp(mean(log(x)))
f: -0.5 * sum(x**2 * where(hess_diag >= 0, high, low)**2 * hess_diag)
g: relu(basket - 90) - relu(basket - 110)
sigma: 0.15 * x
reference: 9.696507
