# Section 5.2 of Héas, Dérian and Kadri Harouna. Needs the bench extra.
experiment: restoration
size: 128
hurst: 0.0
psnr: 23.4  # of the noisy field, in dB
draws: 5
