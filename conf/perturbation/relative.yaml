name: relative
# Each entry of A and B moves by up to this share of itself: 0.1 is ±10%. Or a list to test at each.
epsilon: 0.1
