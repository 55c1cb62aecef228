# Outperformer spread under uncertain volatility
# Source: the uncertain-volatility model of Avellaneda, Levy and Parás (1995).
# The two assets are correlated, so f reads the Hessian off its diagonal.
# Reference: finite differences on the one-dimensional equation of the price ratio.
dim: 2
horizon: 1
x0: 100
params:
  low: 0.1
  high: 0.2
  rho: -0.5
  first: x[0]**2 * hess[0, 0]
  second: x[1]**2 * hess[1, 1]
  cross: 2 * rho * x[0] * x[1] * hess[0, 1]
  alike: max(low**2 * (first + second + cross), high**2 * (first + second + cross))
  unlike: max(low**2 * first + high**2 * second, high**2 * first + low**2 * second) + low * high * cross
f: -0.5 * max(alike, unlike)
g: relu(x[1] - 0.9 * x[0]) - relu(x[1] - 1.1 * x[0])
sigma: 0.15 * x
reference: 11.41033
