"""Learning with no link: from a simulation, from logs, or from a gain and its model."""
