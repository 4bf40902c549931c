"""What every reader and writer of a user's files shares."""
