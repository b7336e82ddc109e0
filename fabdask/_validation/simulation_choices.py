"""The choices of a simulation. They stand apart so that the command line's help needs no NumPy."""

CHOICES = {
    "structure": ("paper", "modules", "independent"),
    "signs": ("positive", "mixed"),
    "tails": ("normal", "heavy", "skewed"),
    "external": ("same", "noisy", "unrelated", "opposite"),
}
