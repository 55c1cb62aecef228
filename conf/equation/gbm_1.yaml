# G-Brownian motion, sigmoid payoff (Table 6)
# Source: Beck, E and Jentzen (arXiv:1709.05963), whose reference 0.90471 is wrong.
# Reference: finite differences.
dim: 1
horizon: 1
x0: -2
f: -0.5 * sum(where(hess_diag >= 0, 1, 0.5) * hess_diag)
g: mean(sigmoid(x**2))
sigma: 1
reference: 0.9314475
