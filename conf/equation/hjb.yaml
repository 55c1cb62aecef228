# Hamilton-Jacobi-Bellman equation (Table 3)
# Source: Beck, E and Jentzen (arXiv:1709.05963), who print 4.5901.
# Reference: the Cole-Hopf transform and quadrature.
dim: 100
horizon: 1
x0: 0
f: -trace(hess) + sum(grad**2)
g: log((1 + sum(x**2)) / 2)
sigma: sqrt(2)
reference: 4.590162
