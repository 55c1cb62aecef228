# A first-order Hamilton-Jacobi equation.
dim: 3
horizon: 2
x0: [1, -2, 0.5]
f: 0.5 * sum(grad**2)
g: 0.5 * sum(x**2)
reference: 0.5 * sum(x**2) / (1 + horizon - t)
