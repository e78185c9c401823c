# Section 5 of Wacker and Knabner.
experiment: elliptic
size: 128
resolution: 32  # 1,024 wavelet or 1,089 trigonometric coefficients
noise: 1.0
