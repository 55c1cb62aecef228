factor: 0.5
every: 500
