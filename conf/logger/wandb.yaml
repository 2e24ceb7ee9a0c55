name: wandb
# null: WANDB_MODE, or else offline.
mode: null
# null: WANDB_PROJECT, or else graphlqr.
project: null
entity: null
