# For plants that are unstable without control. Early rollouts are short, so they cannot explode,
# and the logarithm keeps a growing mode from drowning out the rest.
defaults:
  - paper
  - _self_

first_horizon: 3
loss: log
gradient_clip_val: 1.0
schedule: cosine
learning_rate: 0.02
