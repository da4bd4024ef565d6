//! Spares, replacements, and the way back to a healthy pool.
