//! Writing pages of the index in pieces, each with its own sync.
//!
//! A sync takes as long as what is dirty, and a hard disk needs a seek for each separate run of pages. One sync
//! for a whole checkpoint would look like a hung disk, and every commit would wait behind it.

use std::io;
use std::iter::Peekable;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::disk::{Caching, Io};

const MOST_BYTES: usize = 4 << 20;
const LEAST_RUNS: usize = 8;
/// Under two seconds on the slowest hard disk, should one that was fast turn that slow.
const MOST_RUNS: usize = 128;
/// A commit that comes during a piece waits for it several times over.
const AIM: Duration = Duration::from_millis(120);

/// Runs of pages, each with its offset.
pub(super) struct Piece(Vec<(u64, Vec<u8>)>);

impl Piece {
    /// Takes a piece from pages that are in ascending order.
    pub(super) fn take<'a>(
        pages: &mut Peekable<impl Iterator<Item = (u64, &'a [u8])>>,
        size: &PieceSize,
    ) -> Option<Piece> {
        let (mut runs, mut bytes) = (Vec::<(u64, Vec<u8>)>::new(), 0);
        while let Some(&(offset_bytes, page)) = pages.peek().filter(|_| bytes < MOST_BYTES) {
            let has_room = runs.len() < size.0.load(Relaxed);
            match runs.last_mut().filter(|(start, run)| start + run.len() as u64 == offset_bytes) {
                Some((_, run)) => run.extend_from_slice(page),
                None if has_room => runs.push((offset_bytes, page.to_vec())),
                None => break,
            }
            bytes += page.len();
            pages.next();
        }
        (!runs.is_empty()).then_some(Piece(runs))
    }

    pub(super) fn pages(&self) -> impl Iterator<Item = (u64, &[u8])> {
        const LEN: usize = crate::disk::BLOCK_BYTES;
        self.0.iter().flat_map(|(start, run)| (*start..).step_by(LEN).zip(run.chunks(LEN)))
    }

    pub(super) fn write(&self, io: &Io, name: &str) -> io::Result<()> {
        self.0
            .iter()
            .try_for_each(|(offset_bytes, run)| io.write(name, *offset_bytes, &[run], Caching::Cached))?;
        io.sync(name)
    }
}

/// How many runs go into a piece. It follows the speed of the disks.
pub(super) struct PieceSize(AtomicUsize);

impl PieceSize {
    pub(super) fn new() -> PieceSize {
        PieceSize(AtomicUsize::new(2 * LEAST_RUNS))
    }

    pub(super) fn learn(&self, piece: &Piece, took: Duration) {
        let runs = self.0.load(Relaxed);
        if took > AIM * 2 {
            self.0.store((runs / 2).max(LEAST_RUNS), Relaxed);
        } else if took < AIM / 2 && piece.0.len() >= runs {
            self.0.store((runs * 2).min(MOST_RUNS), Relaxed);
        }
    }
}
