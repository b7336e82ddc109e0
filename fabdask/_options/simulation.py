"""The choices of `simulate`, defaults first. They are apart from it so that the command's help needs no NumPy."""

CHOICES = {
    "structure": ("paper", "modules", "independent"),
    "signs": ("positive", "mixed"),
    "tails": ("normal", "heavy", "skewed"),
    "external": ("same", "noisy", "unrelated", "opposite"),
}
