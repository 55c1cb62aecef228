# Linear-quadratic control with no terminal cost: all of u comes from the source.
dim: 10
horizon: 2
x0: 1
params:
  left: horizon - t
f: -0.5 * trace(hess) + 0.5 * sum(grad**2) - 0.5 * sum(x**2)
g: 0
reference: 0.5 * tanh(left) * sum(x**2) + 0.5 * dim * log((exp(left) + exp(-left)) / 2)
