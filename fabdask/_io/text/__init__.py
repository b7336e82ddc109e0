"""The one layer that decodes text, splits it into cells and reads numbers."""
