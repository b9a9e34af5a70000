"""What every variant stands on. `jaxpso.parts` holds its public names."""
