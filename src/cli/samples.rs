//! Examples of mount options and of a bucket's name, for fuzzing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::mount_options::MountOptions;
use crate::disk::Address;
use crate::sample::Sample;

pub(crate) fn all() -> Vec<Sample> {
    let check = |bytes: &[u8]| {
        drop(MountOptions::parse(&[OsStr::from_bytes(bytes).into()], bytes.len().is_multiple_of(2)))
    };
    let bytes = b"rw,nodev,config=/etc/p.toml,memory=256M,timeout=30,x-systemd.after=a,allow_other".to_vec();
    let bucket = b"s3://b/p?endpoint=https://h:9000&region=r&profile=x&size=4T".to_vec();
    let check_bucket = |bytes: &[u8]| drop(Address::parse(OsStr::from_bytes(bytes).as_ref()));
    vec![
        Sample { target: "options", name: "mount options", bytes, check },
        Sample { target: "options", name: "bucket", bytes: bucket, check: check_bucket },
    ]
}
