seed: 0
realizations: 1
protocol: plant
horizon: 50
window: null
shard: 0
shards: 1
threads: null
reuse: []
experiment_name: null
system:
  name: given
  _target_: graphlqr.systems.system.System
controller:
  name: sparse_gain
  _target_: graphlqr.controllers.sparse_gain.SparseGain
  hops: 1
  memory: 0
  damping: 0.0
  method: auto
  iterations: null
  long_run: true
  entries: null
  links: null
  prices: []
  forbid: []
  fix: []
  under_limit: false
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
  schedule: cosine
  gradient_clip_val: 20.0
  loss: log
  first_horizon: null
  warm_start: true
  long_run: true
  rollout: 50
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
  callbacks: {}
  profiler: null
plant:
  actuator_limit: null
  process_noise: 0.0
  measurement_noise: 0.0
  actuator_min: null
  actuator_max: null
  operating_point: null
  integrate:
  - 7
  integral_time:
  - 5.1
network:
  delay: 0
  link_delays: []
  actuator_delay:
  - 0
  - 1
  - 2
  - 0
  - 1
perturbation:
  name: none
  epsilon:
  - 0.05
evaluation:
  nodes: []
  transfer:
  - fresh
  link_failure: []
  packet_loss: []
  disturbance: []
  draws: 1
bound:
  name: riccati
  solver: SCS
  limited: null
  cache: null
certificate:
  enabled: true
  region: true
  lmi_limit: 60
margins: true
figure: true
logger:
  name: csv
  mode: offline
  project: graphlqr
  entity: null
