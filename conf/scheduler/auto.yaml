# What trainer.schedule says.
name: auto
