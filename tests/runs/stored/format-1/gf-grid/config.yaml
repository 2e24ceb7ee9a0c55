seed: 0
realizations: 1
horizon: 10
shard: 0
shards: 1
threads: null
reuse: []
experiment_name: null
system:
  name: grid
  _target_: graphlqr.systems.grid.grid
  case: case9
  machines: null
  decimal: null
  inertia: 5.0
  damping: 2.0
  reactance: 0.25
  rating: pmax
  synchronous_speed: 377.0
  dt: 0.05
  neighbours: 3
  angle_unit: 0.1
  power_unit: 0.1
  q: 1.0
  r: 1.0
  step: sparse
controller:
  name: gf
  _target_: graphlqr.controllers.gf.GraphFilter
  features: 64
  taps: 4
penalty:
  name: none
  _target_: graphlqr.training.penalties.Penalty
data:
  train: 40
  validation: 6
  test: 5
  batch_size: 20
  fresh: false
trainer:
  max_epochs: 3
  learning_rate: 0.005
  schedule: constant
  gradient_clip_val: 0.0
  loss: cost
  first_horizon: null
  betas:
  - 0.9
  - 0.999
  val_check_interval: 5
  family: 0
  engine: auto
  precision: 32
  accelerator: cpu
  devices: 1
  num_nodes: 1
  stack: 100
  memory_mb: 600
  enable_progress_bar: false
plant:
  actuator_limit: null
  process_noise: 0.0
  measurement_noise: 0.0
perturbation:
  name: none
  epsilon:
  - 0.05
evaluation:
  nodes: []
  transfer:
  - fresh
  link_failure: []
  draws: 1
bound:
  name: riccati
  solver: SCS
  cache: null
certificate:
  enabled: true
  region: true
  lmi_limit: 60
logger:
  name: csv
  mode: offline
  project: graphlqr
  entity: null
