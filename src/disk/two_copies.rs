//! A small value kept in two files, so that it changes atomically and survives rot in either.
//!
//! Both are rewritten in place, which needs no free space. The worse copy goes first, so a power
//! cut always leaves the newest value that was there before, or the new one.

use std::io;

use super::{BLOCK_BYTES, Buffer, Caching, Directory};
use crate::wire::{Wire, crc64};

const MAGIC: u64 = u64::from_le_bytes(*b"pbfstwin");
const HEAD_BYTES: usize = 20;
const MAX_BYTES: u64 = 64 << 20;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version {
    /// The copy with the higher one is the newer.
    pub generation: u64,
    pub payload: Vec<u8>,
}

pub(crate) struct Found {
    pub newest: Option<Version>,
    /// Whether both copies are intact and hold the same.
    pub whole: bool,
}

fn frame_bytes(payload_bytes: usize) -> usize {
    (HEAD_BYTES + payload_bytes + 8).next_multiple_of(BLOCK_BYTES)
}

impl Version {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut frame = MAGIC.to_bytes();
        self.generation.put(&mut frame);
        self.payload.put(&mut frame);
        frame.resize(frame_bytes(self.payload.len()) - 8, 0);
        crc64(&frame).put(&mut frame);
        frame
    }

    /// Ignores what follows the frame, which is left over from a longer one.
    pub(crate) fn decode(file: &[u8]) -> Option<Version> {
        let input = &mut &*file;
        u64::take(input).filter(|magic| *magic == MAGIC)?;
        let version = Version { generation: u64::take(input)?, payload: Wire::take(input)? };
        let (body, sum) = file.get(..frame_bytes(version.payload.len()))?.split_last_chunk()?;
        (crc64(body) == u64::from_le_bytes(*sum)).then_some(version)
    }
}

pub(crate) fn names(name: &str) -> [String; 2] {
    [format!("{name}.0"), format!("{name}.1")]
}

fn read_copy(dir: &dyn Directory, name: &str, caching: Caching) -> io::Result<Option<Version>> {
    let len_bytes = match dir.len(name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        len_bytes => len_bytes?.min(MAX_BYTES) as usize,
    };
    let mut file = Buffer::new(len_bytes.next_multiple_of(BLOCK_BYTES));
    let count = dir.read(name, 0, &mut file, caching)?;
    Ok(Version::decode(&file[..count]))
}

/// Fails only if no copy is intact and one could not be read.
pub(crate) fn read(dir: &dyn Directory, name: &str, caching: Caching) -> io::Result<Found> {
    match names(name).map(|copy| read_copy(dir, &copy, caching)) {
        [Ok(first), Ok(second)] => {
            Ok(Found { whole: first.is_some() && first == second, newest: first.max(second) })
        }
        [Ok(Some(only)), _] | [_, Ok(Some(only))] => Ok(Found { newest: Some(only), whole: false }),
        [Err(error), _] | [_, Err(error)] => Err(error),
    }
}

/// Makes both copies durable. `parent` is the directory that holds them.
pub(crate) fn write(dir: &dyn Directory, parent: &str, name: &str, version: &Version) -> io::Result<()> {
    let frame = version.encode();
    let mut copies = names(name).map(|copy| {
        let held = read_copy(dir, &copy, Caching::Cached).ok().flatten();
        (held.map(|version| version.generation), copy)
    });
    copies.sort();
    // A process that ended between a write and its sync has left the better copy in the cache alone.
    if copies[0].0 != copies[1].0 {
        dir.sync(&copies[1].1)?;
    }
    for (generation, copy) in &copies {
        if generation.is_none() {
            dir.create(copy)?;
            dir.sync_dir(parent)?;
        }
        dir.write(copy, 0, &[&frame], Caching::Cached)?;
        dir.sync(copy)?;
    }
    Ok(())
}
