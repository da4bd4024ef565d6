//! Tests that need the codec's insides. Those of its public face are in `tests/code.rs`.

mod kernels;
