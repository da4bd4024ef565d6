//! Export, upgrades in place, and what the daemon inherits.
