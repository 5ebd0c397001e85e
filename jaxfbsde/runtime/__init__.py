"""How a run meets the machine: devices, precision, progress and refused derivatives."""
