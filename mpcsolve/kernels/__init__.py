"""Compiled building blocks. Private: nothing here is part of the public interface."""
