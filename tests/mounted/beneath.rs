//! The filesystems beneath the disks, and their quirks.
