"""The controller and what it returns. Import the classes from `mpcsolve`."""
