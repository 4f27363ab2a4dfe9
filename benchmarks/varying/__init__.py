"""Steps whose data change at every sample, against peers on their own update interfaces."""
