"""The learning methods, each of which leads from the integrals to a cost."""

# By name, so that a command can offer them without compiling their kernels.
METHODS = {
    "direct": "rt_core.methods.direct:Direct",
    "newton": "rt_core.methods.newton:Newton",
    "paper": "rt_core.methods.paper:Paper",
}
