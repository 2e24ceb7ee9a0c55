# Any designed controller, with its options.
expert:
  name: optim
# Whether the expert also labels the states that the learner itself reaches.
dagger: false
