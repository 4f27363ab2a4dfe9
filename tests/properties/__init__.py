"""Seeded random problems, one kind per module. `judge(seed)` returns the status, and what is wrong if anything."""
