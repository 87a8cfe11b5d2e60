"""Every patch of, and every private name from, the libraries that fe_dd builds on."""
