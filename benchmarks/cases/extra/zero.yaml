# An odd payoff under an odd equation, so the answer is zero.
dim: 2
horizon: 1
x0: 0
f: -0.5 * trace(hess) + u**3
g: sin(x[0]) + tanh(x[1])
reference: 0
