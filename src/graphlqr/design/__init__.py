"""Algorithms that compute a controller's weights from the model. They know no controller class."""
