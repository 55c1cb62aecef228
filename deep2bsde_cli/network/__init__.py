"""Networks: the free Γ and A of the paper, and the value network of the Newton method."""
