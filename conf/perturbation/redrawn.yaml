name: redrawn
# The eigenvalues of A and B are drawn again. Then comes Gaussian noise of this norm, or of each in a list.
epsilon: 0.05
