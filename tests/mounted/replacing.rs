//! Spares, replacements, and disks that return at another path.
