name: consensus
_target_: my_lab.Consensus
gain: 0.1
