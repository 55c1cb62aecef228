# paper/gbm_1 carried along by a drift that grows with time, to fifty standard deviations.
dim: 1
horizon: 1
x0: -52
f: -0.5 * sum(where(hess_diag >= 0, 1, 0.5) * hess_diag) - (40 + 20 * t) * grad[0]
g: sigmoid(x[0]**2)
reference: 0.9314475
