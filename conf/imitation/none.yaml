# No expert: train on the cost.
expert: null
