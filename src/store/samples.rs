//! Examples of a shard's file and the records about segments, for pinning their bytes and for fuzzing.

use std::path::Path;
use std::time::Duration;

use super::growth::Step;
use super::segment::{Head, Piece, Place, Repair, Segment, SegmentId};
use super::shard::{Brand, ShardFile};
use super::usage::{Live, Shared, Usage};
use crate::code::CodeSpec;
use crate::crypto::samples::cipher;
use crate::disk::sim::Sim;
use crate::disk::{Caching, Disk, Host, Io};
use crate::pool::{DiskId, PoolId, SHARD_DIR};
use crate::sample::Sample;
use crate::wire::{Raw, Wire};

fn segment() -> Segment {
    let places = (0..3).map(|slot| Place { slot, holder: DiskId(u64::from(slot) + 7) }).collect();
    let code = CodeSpec::new(2, 1);
    Segment {
        id: SegmentId(1),
        nonce: 2,
        code,
        rows: 1,
        row_bytes: 8192,
        cell_bytes: 4096,
        short: true,
        places,
    }
}

/// Runs a job with the second shard of the example segment, on a disk of its own.
fn on_disk<T: Send + 'static>(
    is_encrypted: bool,
    job: impl FnOnce(&Io, &ShardFile) -> std::io::Result<T> + Send + 'static,
) -> T {
    let (sim, path) = (Sim::new(0), Path::new("/d"));
    sim.plug(path, sim.new_drive(1 << 30));
    let disk = Disk::new(
        &(std::sync::Arc::new(sim.clone()) as _),
        sim.attach(path).expect("it is plugged in"),
        Duration::MAX,
    );
    let done = disk.submit(move |io| {
        let file =
            ShardFile::new(&Brand { pool: PoolId(3), cipher: is_encrypted.then(cipher) }, &segment(), 1);
        io.create_dir(SHARD_DIR)?;
        file.write(io.shelf(), &[], &[&[0; 8192]])?;
        job(io, &file)
    });
    done.wait().expect("the simulated disk works")
}

fn shard_file(is_encrypted: bool) -> Vec<u8> {
    on_disk(is_encrypted, |io, file| {
        let mut bytes = vec![0; file.file_bytes() as usize];
        io.read(&file.name, 0, &mut bytes, Caching::Cached).map(|_| bytes)
    })
}

pub(crate) fn all() -> Vec<Sample> {
    let lost = vec![Piece { segment: SegmentId(2), offset_bytes: 3, len_bytes: 4 }];
    vec![
        Sample {
            target: "shard",
            name: "shard file",
            bytes: shard_file(false),
            check: |bytes| check_shard(bytes, false),
        },
        Sample {
            target: "shard",
            name: "encrypted shard",
            bytes: shard_file(true),
            check: |bytes| check_shard(bytes, true),
        },
        Sample { check: check_segment, ..Sample::value("segment", &segment()) },
        Sample::value("head", &Head { id: SegmentId(1), nonce: 2, sealed_bytes: 3 }),
        Sample::value(
            "step",
            &Step { len_bytes: 4096, parity_offset_bytes: 8192, sums: vec![3, 5], tags: Raw::default() },
        ),
        Sample::value("usage", &Usage { live_bytes: 1, freed_bytes: 2 }),
        Sample::value("live", &Live { bytes: 1, shared: true }),
        Sample::value("shared", &Shared { len_bytes: 1, extra: 2 }),
        Sample::value("repair", &Repair { suspects: 1, lost }),
    ]
}

/// A block that passes under its own checksum is the one that was written. A CRC guards against
/// accidents only: a fuzzer can work out the checksum of another block, and put it in the table.
fn check_shard(bytes: &[u8], is_encrypted: bool) {
    static WRITTEN: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| shard_file(false));
    let has_its_checksums = is_encrypted || bytes.get(8192..8200) == WRITTEN.get(8192..8200);
    let bytes = bytes.to_vec();
    let blocks = on_disk(is_encrypted, move |io, file| {
        io.set_len(&file.name, 0)?;
        io.write(&file.name, 0, &[&bytes], Caching::Cached)?;
        file.has_sound_frame(io.shelf())?;
        file.read(io.shelf(), 0..8192)
    });
    for block in [0..4096, 4096..8192].iter().filter(|block| has_its_checksums && blocks.is_intact(block)) {
        assert!(blocks.slice(block).iter().all(|byte| *byte == 0));
    }
}

fn check_segment(bytes: &[u8]) {
    let Some(segment) = Segment::from_bytes(bytes).filter(|segment| segment.rows <= 1024) else { return };
    if segment.rows > 0 && segment.is_sane(segment.rows as usize) {
        let end = segment.capacity_bytes();
        for run in segment.runs(end.saturating_sub(20_000)..end) {
            assert_eq!(segment.in_segment(run.shard, run.in_shard.start).start, run.segment_offset_bytes);
        }
    }
}

/// Records that the segments up to `last` are sealed, and as large. The pool must be opened again.
#[cfg(test)]
pub(crate) fn put_head(txn: &mut crate::meta::Txn, last: &Segment) {
    let id = SegmentId(last.id.0 + 1);
    txn.put(
        super::segment::head_key(),
        &Head { id, nonce: 1, sealed_bytes: id.0 * last.capacity_bytes() as u64 },
    );
}

/// The name and the length of a shard's file.
#[cfg(test)]
pub(crate) fn file_of(pool: &crate::pool::Pool, segment: &Segment, shard: usize) -> (String, u64) {
    let file = ShardFile::new(&Brand::of(pool), segment, shard);
    (file.name.clone(), file.file_bytes())
}
