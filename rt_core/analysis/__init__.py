"""One analysis: run a method, judge its cost, clear its law, and build the result."""
