"""The pricing problem as an obstacle problem: weight, forms, contract, far field and jumps."""
