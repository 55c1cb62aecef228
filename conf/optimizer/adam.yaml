name: adam
lr: 0.01
beta1: 0.9
beta2: 0.999
eps: 1.0e-8  # added to √v before the bias correction, as in TensorFlow
