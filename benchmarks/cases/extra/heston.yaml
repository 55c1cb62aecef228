# A call in Heston's model, whose variance x[1] reaches zero. Reference: quadrature of the characteristic function.
dim: 2
horizon: 1
x0: [100, 0.04]
params:
  noise: x[0]**2 * hess[0, 0] - 0.7 * x[0] * hess[0, 1] + 0.25 * hess[1, 1]
f: -0.5 * x[1] * noise - 1.5 * (0.04 - x[1]) * grad[1]
g: relu(x[0] - 100)
reference: 7.0242914
