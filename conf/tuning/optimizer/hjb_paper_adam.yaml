lr: 0.01
eps: 1.0  # the paper states 1e-8, with which Y0 stalls
