background: min
warm_start: true
share_prior: true
pixel_size: 0.5
