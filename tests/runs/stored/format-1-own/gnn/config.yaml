seed: 0
realizations: 2
horizon: 50
shard: 0
shards: 1
threads: null
reuse: []
experiment_name: null
system:
  name: file
  _target_: graphlqr.systems.file.file
  path: plant.npz
  A: null
  B: null
  S: null
  graph: null
  Abar: null
  Bbar: null
  Q: null
  R: null
  names: null
  initial_states: null
  initial_covariance: null
  support: null
  dt: 0.1
  nodes: null
  directed: null
  first_node: null
  decimal: null
  encoding: null
  check_modes: true
controller:
  name: gnn
  _target_: graphlqr.controllers.gnn.GNN
  features: 16
  taps: 4
  readout_taps: 1
  nonlinearity: tanh
  linear_path: null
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
  learning_rate: 0.01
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
  actuator_limit: 50.0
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
