# A small network super-resolves a channel flow, with and without the projector.
experiment: channel
size: [48, 80]  # the cells are 3.8 times as long as they are high
factor: 4
noise: 0.01  # of the speed on the centre line
steps: 1500
seeds: 3
projectors: [none, central, spectral, pixels]  # the last is told of neither walls nor spacing
