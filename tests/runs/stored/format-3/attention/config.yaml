seed: 0
realizations: 1
protocol: plant
horizon: 10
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
  name: attention
  _target_: graphlqr.controllers.message_passing.Attention
  rounds: 1
  features: 2
  signals: 4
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
  long_run: false
  rollout: null
  betas:
  - 0.9
  - 0.999
  val_check_interval: 5
  family: 0
  family_nodes: []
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
optimizer: null
scheduler: null
imitation: null
weights: null
plant:
  actuator_limit: null
  process_noise: 0.0
  measurement_noise: 0.0
  actuator_min: null
  actuator_max: null
  operating_point: null
  integrate: []
  integral_time: null
network:
  delay: 0
  link_delays: []
  actuator_delay: 0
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
  lmi_limit: 0
margins: true
figure: true
logger:
  name: csv
  mode: offline
  project: graphlqr
  entity: null
