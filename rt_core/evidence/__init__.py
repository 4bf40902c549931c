"""What was accumulated of both agents, and what it shows of the gain and the plant."""
