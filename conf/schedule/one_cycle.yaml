# The rate rises for the share `warmup` of the iterations, then falls to 0, both in straight lines.
name: one_cycle
warmup: 0.1
