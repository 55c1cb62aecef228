# An American put by the penalty method: a large reaction that switches on and off. Reference: finite differences.
dim: 1
horizon: 1
x0: 100
f: -0.02 * x[0]**2 * hess_diag[0] + 0.05 * (u - x[0] * grad[0]) - 20 * relu(relu(100 - x[0]) - u)
g: relu(100 - x[0])
reference: 6.0364
