name: rmsprop
lr: 0.01
weight_decay: 0.0  # it pulls Y0 towards zero too, and so biases the answer of the paper's method
