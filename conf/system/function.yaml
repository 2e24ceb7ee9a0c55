# Your own equations. Any other keyword of from_function can be added, as in +system.Q=[1,10].
name: function
_target_: graphlqr.sources.nonlinear.from_function
f:
  _target_: ??? # module.function
x_rest: ???
u_rest: ???
# The sampling period, if f gives dx/dt. null: f gives the next state.
dt: null
graph: null
