"""From the pattern of a problem to the clique tree that `CliqueTree` passes its messages on."""
