name: mpc
_target_: graphlqr.controllers.mpc.MPC
# The steps that each plan covers.
lookahead: 20
