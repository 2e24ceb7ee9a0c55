# The keys that training and evaluation share.
seed: 0
realizations: 1
# paper: no scaling, 50 steps and the paper's training. null: that on system=geometric, else plant.
protocol: null
# A number of steps, inf or auto. null: auto on your own systems, and 50 on the built-in ones.
horizon: null
# With horizon=inf, the steps that curves show and validation runs. null: as for auto.
window: null
# This job does the realizations whose index is `shard` modulo `shards`.
shard: 0
shards: 1
# null: every core that the launcher allows.
threads: null
# Modules to import first, such as those with your own controllers.
plugins: []

# Each is one number, or a list with one for each input or state.
plant:
  actuator_limit: null
  process_noise: 0.0
  measurement_noise: 0.0
  # The actuators' true range, and where in it the model's u = 0 lies.
  actuator_min: null
  actuator_max: null
  operating_point: null
  # The measurements, by index or name, that integral action holds at their set points.
  integrate: []
  # In steps. null: from the plant.
  integral_time: null
  # Bounds that training honours and every test checks. null or inf in a list is none.
  state_min: null
  state_max: null
  # The most that an input changes in a unit of time.
  rate_limit: null
  # The disturbances that nodes measure: true for all, or a list of indices.
  feedforward: false
  # Whether set points are fed forward too, and the most that they move in a unit of time.
  steady_targets: false
  reference_rate: null
  # Factors on the weights in Q and in R.
  q_scale: null
  r_scale: null

# Your own torch functions, each as {_target_: module.function}: the cost c(x, u) of whole
# trajectories, and numbers g(x, u) that must stay at or above zero.
cost: null
constraints: null
# With cost=hinf the design minimises the H∞ norm. These bound it, or the growth along a string.
hinf_bound: null
string_bound: null

# Further plants for the same controller: links, lines, ranges such as {inertia: [3, 7]}, or a list
# of the system's options. variants_aim is worst, which null means too, or mean.
variants: null
variants_aim: null

# In steps.
network:
  delay: 0
  # [[FROM, TO, STEPS], ...] for links that differ.
  link_delays: []
  actuator_delay: 0

evaluation:
  # Also test on new systems of these sizes: `fresh` ones, or `matched` to the training spectrum.
  nodes: []
  transfer: [fresh]
  link_failure: []
  packet_loss: []
  # A step of this size in each disturbance.
  disturbance: []
  draws: 1

certificate:
  enabled: true
  region: true
  lmi_limit: 60

# Each loop's damping, and its gain, phase and delay margins.
margins: true
# Whether a command draws figure.png.
figure: true

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${graphlqr_token:}
  sweep:
    dir: multirun_sweeps/${now:%Y-%m-%d}/${now:%H-%M-%S}-${graphlqr_token:}
    subdir: ${graphlqr_job:${hydra.sweep.dir},${hydra.overrides.task}}
  # A run writes its own config.yaml, once it knows that the folder is its own.
  output_subdir: null
  job:
    chdir: false
  callbacks:
    sweep:
      _target_: graphlqr.cli.sweep.SweepCallback
  help:
    footer: "Manual: https://hydra.cc for the override syntax, and docs/reference/config.md for every key."
