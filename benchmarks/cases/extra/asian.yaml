# A call on the geometric average of a price. x[1] integrates log x[0], and has no noise of its own.
# Reference: Black's formula, as the average is lognormal.
dim: 2
horizon: 1
x0: [100, 0]
f: -0.045 * x[0]**2 * hess_diag[0] - 0.05 * x[0] * grad[0] - log(x[0]) * grad[1] + 0.05 * u
g: relu(exp(x[1]) - 100)
reference: 7.4959637
