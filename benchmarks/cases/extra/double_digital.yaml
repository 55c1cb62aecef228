# Pays 1 if both of two correlated Brownian motions end above zero. Reference: 1/4 + arcsin(1/2) / 2π.
dim: 2
horizon: 1
x0: 0
f: -0.5 * (trace(hess) + hess[0, 1])
g: prod(where(x > 0, 1, 0))
reference: 0.33333333
