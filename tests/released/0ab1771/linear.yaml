experiment: linear
size: 8
