"""The search for a first flow, which is within a gradient's reach of the true one."""
