"""This package tests the user's own conjectures: inequalities in the price, its derivatives and the boundary."""
