"""How a run meets the machine: compiling, devices, progress and refused derivatives."""
