//! Stopping a scrub, clearing errors, and a clock that jumps.
