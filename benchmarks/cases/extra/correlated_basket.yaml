# A call on the geometric mean of 20 assets, each pair correlated by one half. Reference: Black's formula.
dim: 20
horizon: 1
x0: 100
f: -0.0225 * (dot(x, hess @ x) + sum(x**2 * hess_diag)) + 0.03 * (u - dot(x, grad))
g: relu(exp(mean(log(x))) - 100)
reference: 8.8623094
