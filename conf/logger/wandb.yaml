name: wandb
mode: offline
project: graphlqr
entity: null
