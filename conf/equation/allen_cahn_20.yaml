# Allen-Cahn equation (Table 1)
# Source: Beck, E and Jentzen (arXiv:1709.05963), who print 0.30879.
# Reference: a spectral solve of the radial equation.
dim: 20
horizon: 0.3
x0: 0
f: -0.5 * trace(hess) - u + u**3
g: 1 / (2 + 0.4 * sum(x**2))
sigma: 1
reference: 0.3086985
