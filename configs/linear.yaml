# Both examples in section 5 of Ruiz-Medina, Angulo and Anh, who give no values.
experiment: linear
size: 64
rho: 1.5  # example 1: the input is an fBm with H = rho - 1
nu: 0.5
beta: 0.75  # example 2: the input's singularity order
integration: 0.5  # example 2: the order of the Riesz potential
noise: 0.05  # relative to the spread of the output
observed: 0.5  # the share of pixels in the partial case
