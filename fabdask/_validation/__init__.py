"""Studies of size, power and false discovery rate, run through the public interface."""
