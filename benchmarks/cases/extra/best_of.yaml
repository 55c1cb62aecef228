# A call on the best of ten unlike, independent assets. Reference: quadrature of the maximum's distribution.
dim: 10
horizon: 1
x0: 105 - 2 * index
f: -0.5 * sum((0.15 + 0.02 * index)**2 * x**2 * hess_diag) + 0.05 * (u - dot(x, grad))
g: relu(max(x) - 120)
reference: 22.683369
