defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# A run on system=andes.
run: null
# The line that opens, and the bus that is shorted. With both, the line opens as the fault clears.
trip: null
fault: null
at: 1.0 # s
clear: 0.1 # s that a fault lasts
fault_reactance: 0.01 # p.u.
until: 15.0 # s
# [START, END] in s, over which the spread of speeds is taken. null: the last third.
window: null
step: 0.01 # s, the integrator's longest
realization: 0
# null: under the run's `simulations` folder.
out: null
plugins: []

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    app_name: graphlqr-simulate
    header: "graphlqr-simulate run=DIR trip=LINE|fault=BUS: run the exported nodes on ANDES's grid."
    footer: "Manual: docs/how-to/andes.md."
