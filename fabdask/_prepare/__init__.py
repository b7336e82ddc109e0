"""Turns a call's options into a checked plan. It reads the inputs and writes nothing. Start at plan.py."""
