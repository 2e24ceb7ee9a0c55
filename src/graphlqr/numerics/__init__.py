"""Matrix algorithms that know nothing of nodes, units or controllers."""
