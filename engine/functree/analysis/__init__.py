"""An explained model with its reference rows and report, and the builders that create one."""
