"""What users describe a plant and its limits with. Import the classes from `mpcsolve`."""
