"""The migration of checkpoints of format 1, which hold a solution but not the grid that it lies on.

`migration.py` finds that grid again by the first release's rules, which the other files here freeze, and stores it in
the checkpoint. Nothing else may import these rules, and no fix to today's rules belongs in them.
"""
