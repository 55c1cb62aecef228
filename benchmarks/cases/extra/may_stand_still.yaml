# A call out of the money, whose volatility may be zero: paths that choose it never see the payoff.
# The payoff is convex, so the high volatility applies. Reference: Black's formula.
dim: 1
horizon: 1
x0: 100
f: -0.5 * sum(x**2 * where(hess_diag > 0, 0.09, 0) * hess_diag)
g: relu(x[0] - 130)
reference: 3.5739953
