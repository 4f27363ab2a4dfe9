"""The closed loop of a controller and a plant."""
