//! An example of something that pbfs parses, with a check that takes any bytes at all. Each layer lists its own.

use crate::wire::Wire;

pub(crate) struct Sample {
    /// The fuzz target that it belongs to.
    pub target: &'static str,
    pub name: &'static str,
    pub bytes: Vec<u8>,
    /// Must not panic, whatever it is given.
    pub check: fn(&[u8]),
}

impl Sample {
    /// A value of the metadata, which must either be refused or encode back to the same bytes.
    pub(crate) fn value<T: Wire>(name: &'static str, value: &T) -> Sample {
        let check =
            |bytes: &[u8]| assert!(T::from_bytes(bytes).is_none_or(|value| value.to_bytes() == bytes));
        Sample { target: "metadata", name, bytes: value.to_bytes(), check }
    }
}
