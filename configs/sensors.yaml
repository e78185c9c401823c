# A field of simulated turbulence from scattered sensors, with and without nn.Reconstruction.
experiment: sensors
size: [48, 48]
share: 0.1  # of the cells, at new places in each sample
steps: 400
seeds: 3
arms: [unet, leray, reconstruct, prior, layer]
