# Adam in the eigenbases of each weight matrix's gradient covariances. The default of method=newton.
name: soap
lr: 0.02
