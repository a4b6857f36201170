"""The search of black boxes whose calls cost more than anything else."""
