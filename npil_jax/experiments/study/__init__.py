"""Many methods over densities and seeds: the runs, their workdir, and the tables made from them."""
