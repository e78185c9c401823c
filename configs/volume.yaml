# A 3D particle volume, beside scikit-image. Needs the bench extra.
experiment: volume
size: 64
hurst: 1.0
peak: 3.0  # the largest displacement, in voxels
density: 0.02  # particles per voxel
noise: 0.01
