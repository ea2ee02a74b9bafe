"""The rules that choose the ranks."""
