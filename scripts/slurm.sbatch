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

# Without --mpi, srun leaves its tasks unconnected unless the site has set a default. pmi2 suits pip's MPICH;
# for Open MPI, export SLURM_MPI_TYPE=pmix. `srun --mpi=list` shows what the site has.
# --resume starts from the beginning if there is no checkpoint, so the same job can be submitted again.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" vi-heston price "$1" --set 'engine.cells=[4096,1024]' --set engine.steps=400 \
  --out "$2" --resume --checkpoint-every 300
