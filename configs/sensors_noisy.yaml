# The same as sensors.yaml, but training sees noisy sensors alone, and predicts those it leaves out.
experiment: sensors
size: [48, 48]
share: 0.1
noise: 0.05  # over the RMS of a component
left_out: 0.2
steps: 400
seeds: 3
arms: [unet, leray, reconstruct, prior, layer]
