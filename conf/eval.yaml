# Only the keys given on the command line count: all others keep the stored run's values.
defaults:
  - shared
  - system: geometric
  - perturbation: none
  - bound: riccati
  - data: auto
  - logger: wandb
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null
# A file with a matrix K for u = K y, which is tested beside the run's controller.
gain: null

hydra:
  help:
    app_name: graphlqr-eval
    header: |-
      graphlqr-eval run=DIR [KEY=VALUE ...]: test a stored run's controllers again.
      Keys that you leave out keep the run's values, not those shown below.
