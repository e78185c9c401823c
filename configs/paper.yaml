# Section 6 of Héas, Lavancier and Kadri-Harouna, with a search for every weight.
experiment: paper
seed: 0
size: 256
hurst: [0.01, 0.3333333333333333, 0.5, 0.6666666666666666, 1.0]
methods: [A, B, C, D, E, truncated, estimate, sample]
wavelet: coif5
peak: 10.0  # the largest displacement, in pixels
psnr: [33.2, 33.5]  # of the first and the second frame, in dB
smoothing: 0.8  # the blur of the second frame, in pixels, for A to E and truncated
sweep: [0.3333333333333333, 1.0]  # the H for which the weight is also varied widely
