# paper/gbm_1 moved to x = 10^8, where float32 cannot tell one point from the next, with a payoff in millionths.
dim: 1
horizon: 1
x0: 99999998
f: -0.5 * sum(where(hess_diag >= 0, 1, 0.5) * hess_diag)
g: 1.0e-6 * sigmoid((x[0] - 1.0e8)**2)
reference: 0.9314475e-6
