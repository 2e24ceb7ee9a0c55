defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null
realization: 0
# A value for each state, or some by name: '{hall temperature: -3}'. With no disturbance and no
# reference either, null is the run's first test state.
initial_state: null
# A step in the disturbances, or in the set points: one number, or one for each.
disturbance: null
reference: null
# The step at which those begin.
start: 0
# null: the horizon, or ten of them after a step.
steps: null
# Of the noise.
seed: 0
# The signals to draw and print, by name. None: those that move most.
signals: []
# null: under the run's `responses` folder.
out: null
plugins: []

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    app_name: graphlqr-response
    header: "graphlqr-response run=DIR [KEY=VALUE ...]: what a run's controller does over time."
    footer: "Manual: docs/how-to/responses.md."
