"""An emulator of a simulator's outputs, and the belief about the log density that it gives."""
