"""An emulator of a simulator's outputs, and the surrogate about the log density that it gives."""
