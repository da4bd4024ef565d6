//! An example of mount options, for fuzzing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::mount_options::MountOptions;
use crate::sample::Sample;

pub(crate) fn all() -> Vec<Sample> {
    let check = |bytes: &[u8]| {
        drop(MountOptions::parse(&[OsStr::from_bytes(bytes).into()], bytes.len().is_multiple_of(2)))
    };
    let bytes = b"rw,nodev,config=/etc/p.toml,memory=256M,timeout=30,x-systemd.after=a,allow_other".to_vec();
    vec![Sample { target: "options", name: "mount options", bytes, check }]
}
