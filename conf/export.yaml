defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null
format: onnx # c, nodes, fmu or mat
realization: 0
# null: under the run's `exports` folder.
out: null
# [FIRST, STOP]: with format=nodes or format=c, only these.
nodes: null
# What a node does on a dead link or sensor. Times are in steps.
failsafe:
  timeout: 10
  fallback: local # or safe
  # null: the operating point.
  safe_output: null
  # null: a quarter of the horizon.
  fade: null
  # A sample outside these is a bad one.
  measurement_min: null
  measurement_max: null
plugins: []

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    app_name: graphlqr-export
    header: "graphlqr-export run=DIR format=c|nodes|fmu|onnx|mat: take a controller out of a run."
    footer: "Manual: docs/how-to/export.md."
