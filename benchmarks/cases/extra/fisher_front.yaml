# An initial-value problem: the Fisher-KPP front of Ablowitz and Zeppetella, along the diagonal.
problem: initial
dim: 5
horizon: 3
x0: 2
f: trace(hess) + u * (1 - u)
g: (1 + exp(sum(x) / sqrt(6 * dim)))**-2
reference: (1 + exp(sum(x) / sqrt(6 * dim) - 5 * t / 6))**-2
