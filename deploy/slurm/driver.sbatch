#!/bin/bash
# The driver of a study: it holds the Dask scheduler, and submits the worker jobs.
#
#     sbatch driver.sbatch study.toml
#
# The same command resumes a run that reached its time limit. Submit it from a shell in which
# `dxtreme` is on the PATH, since both the driver and the workers inherit that environment.

#SBATCH --job-name=dxtreme
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --output=dxtreme-%j.out
# An early SIGTERM leaves time to cancel the worker jobs and delete the temporary TLS key.
#SBATCH --signal=B:TERM@60

set -euo pipefail

# exec, so that the signal reaches dxtreme and not this shell.
exec dxtreme run "${1:?usage: sbatch driver.sbatch STUDY.toml}" "${@:2}"
