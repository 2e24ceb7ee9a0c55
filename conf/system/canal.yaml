name: canal
_target_: graphlqr.sources.examples.canal
pools: 5
# The steps of 120 s that water takes from a gate to its pool.
travel: 3
