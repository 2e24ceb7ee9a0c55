# null takes the penalty's recipe, else the controller's, else the paper's value (in brackets).
max_epochs: null # [30]
learning_rate: null # [0.01]
schedule: null # [constant] or cosine
gradient_clip_val: null # [0], which is off
loss: null # [cost] or log
first_horizon: null # [off]; the training horizon grows from here
warm_start: null # [false]; true under protocol=plant
long_run: null # true with horizon=auto or inf
rollout: null # [the horizon]; at most 200 steps with long_run
betas: [0.9, 0.999]
val_check_interval: null # [5]
# Train on this many other systems, and meet the realization's own only in the test.
family: 0
# Their sizes, taken in turn. Empty: the system's own.
family_nodes: []
engine: auto # torch, fused, modal
precision: 32
accelerator: cpu
devices: 1
num_nodes: 1
# One fit carries at most this many realizations, and fewer if they need more than memory_mb.
stack: 100
memory_mb: 600
enable_progress_bar: true
# Lightning callbacks by name, each with a _target_; callbacks=early_stopping adds one.
callbacks: {}
profiler: null # simple, advanced or pytorch
