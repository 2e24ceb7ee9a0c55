name: gaussian
# One distance, or a list to test at each.
epsilon: 0.05
