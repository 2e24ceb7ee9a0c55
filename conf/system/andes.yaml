name: andes
_target_: graphlqr.sources.andes.model.andes_grid
# A case that ANDES ships, such as kundur, ieee14, ieee39 or npcc, or an .xlsx, .json or .raw file.
case: kundur
dynamics: null # the .dyr file of a .raw case
# What may differ from a .raw case, such as [hvdc, GGOV1]. The refusal gives the names.
accept: []
outage: null # a line that is out of service, such as Line_8
measurements: [speed] # also power, reactive and voltage
inputs: [exciter] # also governor
dt: 0.05 # s
neighbours: 3
# Typical sizes, which also weigh the cost. Speeds are in rad/s, and all else in p.u. of the machine.
speed_size: 0.2
power_size: 0.05 # active and reactive
voltage_size: 0.02
exciter_size: 0.05
governor_size: 0.05
exciter_limit: 0.1
governor_limit: 0.1
# The cost of the speed that all machines share, relative to that of their swings.
frequency_weight: 0.1
speed_noise: 0.1 # rad/s by which random loads move each speed in a second
sensor_noise: 0.1 # of each measurement's size
# The relative error allowed between the linearisation and a small nonlinear step.
tolerance: 0.05
