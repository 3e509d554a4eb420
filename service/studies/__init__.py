"""Offline studies: one plan, a closed-loop simulation, or a sweep of them, and the files that they write."""
