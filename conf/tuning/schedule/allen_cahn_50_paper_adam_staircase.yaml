factor: 0.9
every: 1000
