"""What every layer shares: argument checking, parameters, statuses, errors and the console."""
