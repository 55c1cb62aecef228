# G-Brownian motion, convex payoff (Table 5)
# Source: Beck, E and Jentzen (arXiv:1709.05963). The variance lies between 1/2 and 1.
# Reference: closed form.
dim: 100
horizon: 1
x0: where(index % 2 == 0, 1, 0.5)
f: -0.5 * sum(where(hess_diag >= 0, 1, 0.5) * hess_diag)
g: sum(x**2)
sigma: 1
reference: sum(x**2) + dim * (horizon - t)
