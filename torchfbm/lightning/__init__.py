"""Lightning modules, data modules and the programs behind training/."""
