# Section VI-A of Olhede, Ramírez and Schreier.
experiment: directionality
size: 64
draws: 10000
