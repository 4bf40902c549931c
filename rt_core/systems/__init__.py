"""Linear plants and loops, as the verdict, the simulator and the report share them."""
