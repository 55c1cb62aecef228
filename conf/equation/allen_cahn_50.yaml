# Allen-Cahn equation (Table 4)
# Source: Beck, E and Jentzen (arXiv:1709.05963), who print 0.09909.
# Reference: a spectral solve of the radial equation.
dim: 50
horizon: 0.3
x0: 0
f: -trace(hess) - u + u**3
g: 1 / (2 + 0.4 * sum(x**2))
sigma: sqrt(2)
reference: 0.09908117
