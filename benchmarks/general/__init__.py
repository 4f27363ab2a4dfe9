"""Clique trees, scenario trees, networks, and general QPs and NLPs, beside their peers."""
