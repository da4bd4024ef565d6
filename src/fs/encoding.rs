//! The one place where a file's bytes become stored bytes, and back.
//!
//! Elsewhere an extent's length in its file is [`Extent::len_bytes`], and its piece is only the space that it takes.

use crate::error::Result;
use crate::meta::Txn;
use crate::store::{Fetching, Filling, LONGEST_CELL_BYTES, Log, Piece, Source};
use crate::wire::stored;

stored! {
    pub(super) enum Encoding {
        Plain = 0,
    }
}

stored! {
    #[derive(Copy)]
    pub(super) struct Extent {
        pub encoding: Encoding,
        pub piece: Piece,
    }
}

/// Appends `data` to the log, as extents that follow each other in the file.
pub(super) fn encode<'a>(
    log: &Log,
    txn: &Txn,
    file: u64,
    data: &'a [u8],
) -> Result<(impl Iterator<Item = Extent> + use<>, Filling<'a>)> {
    let (pieces, filling) = log.append(txn, Some(file), data)?;
    Ok((pieces.into_iter().map(Extent::plain), filling))
}

impl Extent {
    pub(super) fn plain(piece: Piece) -> Extent {
        Extent { encoding: Encoding::Plain, piece }
    }

    /// Fills `into`, which has the extent's length. `alone` says how to fetch it, if it is all that is wanted.
    pub(super) fn decode(&self, source: &Source, into: &mut [u8], alone: Option<Fetching>) -> Result<()> {
        match (self.encoding, alone) {
            (Encoding::Plain, Some(fetching)) => source.read_alone(self.piece, into, fetching),
            (Encoding::Plain, None) => source.read(self.piece.offset_bytes, into),
        }
    }

    /// The first place from `len_bytes` on at which a fetch can end, so that no later read spans two fetches.
    pub(super) fn next_break(&self, len_bytes: u64) -> u64 {
        let start = u64::from(self.piece.offset_bytes);
        match self.encoding {
            Encoding::Plain => ((start + len_bytes).next_multiple_of(LONGEST_CELL_BYTES as u64) - start)
                .min(self.len_bytes()),
        }
    }

    /// How much of its file it holds.
    pub(super) fn len_bytes(&self) -> u64 {
        match self.encoding {
            Encoding::Plain => self.piece.len_bytes.into(),
        }
    }

    /// The extent for a part of those bytes.
    pub(super) fn slice(&self, skip_bytes: u64, len_bytes: u64) -> Extent {
        match self.encoding {
            Encoding::Plain => Extent::plain(self.piece.slice(skip_bytes as u32, len_bytes as u32)),
        }
    }

    /// One extent for this and the `next` in its file, if there can be one.
    pub(super) fn join(&self, next: Extent) -> Option<Extent> {
        match (self.encoding, next.encoding) {
            (Encoding::Plain, Encoding::Plain) => {
                let whole = || self.piece.slice(0, self.piece.len_bytes + next.piece.len_bytes);
                self.piece.adjoins(next.piece).then(|| Extent::plain(whole()))
            }
        }
    }
}
