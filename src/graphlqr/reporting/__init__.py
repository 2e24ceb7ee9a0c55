"""Tables, figures and dashboards, made from stored results."""
