import os

# Before NumPy starts them: idle BLAS threads would spin on the cores that the other tests need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
