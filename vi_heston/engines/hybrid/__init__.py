"""This package holds the thesis's hybrid engines, in numba.

They share no discretization code with the finite elements.
"""
