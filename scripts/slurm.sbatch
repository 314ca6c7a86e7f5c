#!/usr/bin/env bash
# A sample job: sbatch scripts/slurm.sbatch put.toml run. It has not been run on a cluster.
#SBATCH --job-name=vi-heston
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
# SIGTERM two minutes before the limit makes the solve write a checkpoint and exit.
#SBATCH --signal=TERM@120
set -euo pipefail

# Load the site's DOLFINx, PETSc and MPI here, and activate the environment that holds vi-heston.

# --resume starts from the beginning if there is no checkpoint, so the same job can be submitted again.
srun vi-heston price "$1" --set 'engine.cells=[4096,1024]' --set engine.steps=400 \
  --out "$2" --resume --checkpoint-every 300
