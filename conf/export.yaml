defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null
format: onnx # nodes or mat
realization: 0
# null: under the run's `exports` folder.
out: null
# [FIRST, STOP]: with format=nodes, only these.
nodes: null
plugins: []

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    app_name: graphlqr-export
    header: "graphlqr-export run=DIR format=onnx|nodes|mat: take a controller out of a run."
    footer: "Manual: docs/how-to/export.md."
