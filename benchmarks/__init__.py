"""Speed and memory of fabdask and its peers. Run `python -m benchmarks --help` from the checkout."""
