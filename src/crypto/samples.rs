//! Examples of a wrapped key and a key file, for pinning their bytes and for fuzzing.

use std::sync::Arc;

use super::cipher::Secret;
use super::keyring::Cost;
use super::{Cipher, KeySlot, Passphrase};
use crate::disk::Host;
use crate::disk::sim::Sim;
use crate::sample::Sample;
use crate::wire::Wire;

fn host() -> Arc<dyn Host> {
    Arc::new(Sim::new(0))
}

/// Always with the same key.
pub(crate) fn cipher() -> Arc<Cipher> {
    Arc::new(Cipher::new(Secret::new([7; 32]), &host()))
}

pub(crate) fn key_slot() -> KeySlot {
    let cost = Cost { memory_kib: 16, passes: 1, lanes: 2 };
    KeySlot { number: 1, created: 2, cost, salt: [3; 16], wrapped: [4; 32], tag: [5; 16] }
}

pub(crate) fn all() -> Vec<Sample> {
    let check_slot = |bytes: &[u8]| {
        let passphrase = Passphrase::new(b"any").expect("it is not empty");
        assert!(KeySlot::from_bytes(bytes).is_none_or(|slot| slot.open(1, &passphrase, &host()).is_none()));
    };
    let check_file =
        |bytes: &[u8]| assert!(Passphrase::new(bytes).is_none_or(|it| !it.as_bytes().ends_with(b"\n")));
    vec![
        Sample { target: "label", name: "key slot", bytes: key_slot().to_bytes(), check: check_slot },
        Sample {
            target: "options",
            name: "key file",
            bytes: b"\xff\xfee\0\x01\x03\r\0\n\0".to_vec(),
            check: check_file,
        },
    ]
}
