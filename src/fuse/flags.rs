//! `chattr` and `lsattr`: the two pairs of `ioctl`s that they arrive as, and what the flags mean for `open`.

use fuser::{Errno, FopenFlags};

use super::convert::{Answer, OPEN_FLAGS};
use crate::fs::{APPEND_ONLY, IMMUTABLE};

/// `struct fsxattr`, which begins with its flags. The rest is about projects and extent sizes.
const FSXATTR_BYTES: usize = 28;
/// Each flag, beside its bit there.
const IN_FSXATTR: [(u32, u32); 2] = [(IMMUTABLE, 0x08), (APPEND_ONLY, 0x10)];

pub(super) enum Call {
    Get,
    GetFsxattr,
    Set(u32),
}

impl Call {
    pub fn parse(command: u32, argument: &[u8]) -> Answer<Call> {
        let given = || {
            let (flags, rest) = argument.split_first_chunk().ok_or(Errno::EINVAL)?;
            Ok((u32::from_ne_bytes(*flags), rest))
        };
        // The direction and the size differ between architectures, and the type and the number do not.
        match (command as u16).to_be_bytes() {
            [b'f', 1] => Ok(Call::Get),
            [b'f', 2] => given().map(|(flags, _)| Call::Set(flags)),
            [b'X', 31] => Ok(Call::GetFsxattr),
            [b'X', 32] => {
                let (bits, rest) = given()?;
                let known = IN_FSXATTR.iter().filter(|(_, bit)| bits & bit != 0);
                let (flags, others) =
                    known.fold((0, bits), |(flags, others), (flag, bit)| (flags | flag, others & !bit));
                let is_plain = others == 0 && rest.iter().all(|byte| *byte == 0);
                if is_plain { Ok(Call::Set(flags)) } else { Err(Errno::EOPNOTSUPP) }
            }
            _ => Err(Errno::ENOTTY),
        }
    }

    /// For a file that has these flags.
    pub fn answer(&self, flags: u32) -> Vec<u8> {
        match self {
            Call::Get => flags.to_ne_bytes().into(),
            Call::GetFsxattr => {
                let bits: u32 =
                    IN_FSXATTR.iter().filter(|(flag, _)| flags & flag != 0).map(|(_, bit)| bit).sum();
                [&bits.to_ne_bytes()[..], &[0; FSXATTR_BYTES - 4]].concat()
            }
            Call::Set(_) => Vec::new(),
        }
    }
}

/// How the kernel is to treat a file with these `flags` that is opened for writing, if it may be.
pub(super) fn open_for_writing(flags: u32, how: i32) -> Answer<FopenFlags> {
    match flags {
        0 => Ok(OPEN_FLAGS),
        // Past the page cache, it cannot be mapped for writing, and the pieces of a long write arrive in order.
        APPEND_ONLY if how & libc::O_APPEND != 0 => Ok(OPEN_FLAGS | FopenFlags::FOPEN_DIRECT_IO),
        _ => Err(Errno::EPERM),
    }
}
