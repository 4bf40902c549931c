"""Where a scenario and its models come from: a file, a state-space system or an FMU."""
