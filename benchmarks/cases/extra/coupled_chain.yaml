# Linear-quadratic control of a chain, whose Hessian has full rank off its diagonal.
# Reference: the Cole-Hopf transform, which leaves a Gaussian integral.
dim: 20
horizon: 1
x0: sin(index)
f: -0.5 * trace(hess) + 0.5 * sum(grad**2)
g: sum((x[1:] - x[:-1])**2)
reference: 16.232694
