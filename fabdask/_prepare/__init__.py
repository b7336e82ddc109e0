"""From keywords to a checked plan. It reads the inputs and writes nothing."""
