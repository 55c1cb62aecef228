# Thirty years of mean reversion and a large discount, which leaves a ten-thousandth of the payoff.
dim: 4
horizon: 30
x0: 3
params:
  fade: exp(-(horizon - t))
f: -0.5 * trace(hess) + dot(x, grad) + 0.3 * u
g: sum(x**2)
reference: exp(-0.3 * (horizon - t)) * sum(x**2 * fade**2 + 0.5 * (1 - fade**2))
