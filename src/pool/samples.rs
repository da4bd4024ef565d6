//! Examples of a label, for pinning its bytes and for fuzzing.

use std::path::Path;

use super::Compression;
use super::label::{DiskId, Duty, Epoch, EpochMark, Features, Label, Membership, PoolId, Slot, Standing};
use super::rules::quorum;
use crate::code::{Code, CodeSpec};
use crate::crypto::Keyring;
use crate::crypto::samples::{cipher, key_slot};
use crate::disk::two_copies::Version;
use crate::sample::Sample;

pub(crate) fn all() -> Vec<Sample> {
    let slot = |disk, standing| Slot::new(DiskId(disk), standing, Path::new("/d"), 1);
    let membership = Membership {
        history: vec![EpochMark { epoch: Epoch(3), tag: 4 }],
        forks: vec![5],
        tolerance: 1,
        code: CodeSpec::new(2, 1),
        reshaping: true,
        rebalancing: false,
        segment_bytes: 1 << 20,
        features: Features::default(),
        compression: Default::default(),
        keyring: Default::default(),
        slots: vec![
            Slot { replica: true, ..slot(2, Standing::Current) },
            Slot { suspect: true, offline: true, ..slot(6, Standing::Stale) },
            Slot { draining: true, ..slot(7, Standing::Rebuilding) },
        ],
    };
    let label = |membership| {
        let label = Label {
            pool: PoolId(1),
            disk: DiskId(2),
            promised: Epoch(3),
            membership,
            signature: Default::default(),
        };
        label.signed(Some(&cipher())).encode()
    };
    let slots = vec![Slot { duty: Duty::MetadataOnly, ..slot(2, Standing::Current) }];
    let with_duties = label(Membership { features: Features::METADATA_DISKS, slots, ..membership.clone() });
    let with_keys = label(Membership {
        features: Features::COMPRESSION.with(Features::ENCRYPTION),
        compression: Compression(3),
        keyring: Keyring(vec![key_slot()]),
        ..membership.clone()
    });
    let version = label(membership);
    let check_file = |bytes: &[u8]| Version::decode(bytes).iter().for_each(|version| check(&version.payload));
    vec![
        Sample { target: "label", name: "label file", bytes: version.encode(), check: check_file },
        Sample { target: "label", name: "label", bytes: version.payload, check },
        Sample { target: "label", name: "label with duties", bytes: with_duties.payload, check },
        Sample { target: "label", name: "label with keys and compression", bytes: with_keys.payload, check },
    ]
}

fn check(bytes: &[u8]) {
    let Ok(label) = Label::decode(bytes) else { return };
    assert_eq!(label.encode().payload, bytes);
    let _ = quorum::decide(&[(Path::new("/d"), &label)]);
    let _ = quorum::check_writable(&label.membership, |slot| slot % 2 == 0);
    let _ = Code::new(label.membership.code);
}
