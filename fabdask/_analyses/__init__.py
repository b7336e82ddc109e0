"""The kinds of analysis. A file that has a `KIND` declares the analysis that bears its name."""
