lr: 0.1
eps: 1.0
