name: riccati
# Whether the optimum keeps the actuator limit too. null: yes, unless version 0.1 began the run.
limited: null
