"""The plant as it is simulated: dynamics, sensors, actuators, noise and cost."""
