"""What users do with draws: densities, clusterings, curves, plots and reports."""
