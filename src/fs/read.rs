//! Reading a file, and fetching ahead of its reader by the file's own extents.

use super::Fs;
use super::extent::{Mapped, overlapping};
use super::file::load_file;
use super::keys::Tree;
use super::node::Inode;
use super::read_ahead::Stream;
use crate::error::Result;
use crate::store::{Fetching, Piece, Source};

/// Files up to this length are often read one after another, in the order in which they were written.
const SHORT_FILE_BYTES: u64 = 32 << 20;
const EXTENTS_PER_BATCH: usize = 1024;

impl Fs {
    pub(crate) fn read(&self, inode: Inode, offset_bytes: u64, into: &mut [u8]) -> Result<usize> {
        let (busy, view) = (self.activity.begin(into.len()), self.keys.view());
        let size_bytes = load_file(&view, inode)?.size_bytes;
        let len = size_bytes.saturating_sub(offset_bytes).min(into.len() as u64);
        let range = offset_bytes..offset_bytes + len;
        let found = overlapping(&view, inode, &range, usize::MAX)?;
        let mut parts = Vec::new();
        for mapped in found.iter().filter_map(|mapped| mapped.clip(&range)) {
            parts.push((mapped, self.reader.source(&view, mapped.extent.piece.segment)?));
        }
        let is_whole = |last: &Mapped| last.end_bytes() >= size_bytes;
        let (fetching, ahead) = match size_bytes <= SHORT_FILE_BYTES && found.last().is_some_and(is_whole) {
            true => (Fetching::AlongTheSegment, Vec::new()),
            false => {
                match self.read_ahead.follow(inode, &range, busy.began(), || self.reader.read_ahead_bytes()) {
                    Some(stream) => (
                        Fetching::Stream(stream.run_bytes as usize),
                        self.plan_batch(&view, inode, &stream, size_bytes),
                    ),
                    None => (Fetching::Alone, Vec::new()),
                }
            }
        };
        drop(view);
        if range.end == size_bytes {
            self.read_ahead.note_end(inode, size_bytes);
        }
        ahead
            .iter()
            .for_each(|(source, pieces)| pieces.iter().for_each(|piece| source.fetch(*piece, fetching)));
        let alone = Some(fetching).filter(|_| parts.len() == 1);
        parts
            .iter()
            .filter(|_| alone.is_none())
            .for_each(|(mapped, source)| source.fetch(mapped.extent.piece, fetching));
        let mut filled = 0;
        for (mapped, source) in &parts {
            let start = (mapped.offset_bytes - offset_bytes) as usize;
            into[filled..start].fill(0);
            filled = start + mapped.extent.len_bytes() as usize;
            let read = mapped.extent.decode(source, &mut into[start..filled], alone);
            read.inspect_err(|error| log::error!("{error}"))?;
        }
        into[filled..len as usize].fill(0);
        Ok(len as usize)
    }

    /// What a batch needs of each segment, in the order in which it lies on the disks. An error is for the read that
    /// meets it.
    fn plan_batch(
        &self,
        view: &Tree,
        inode: Inode,
        Stream { batch, .. }: &Stream,
        size_bytes: u64,
    ) -> Vec<(Source<'_>, Vec<Piece>)> {
        if batch.is_empty() || batch.start >= size_bytes {
            return Vec::new();
        }
        let found = overlapping(view, inode, batch, EXTENTS_PER_BATCH).unwrap_or_default();
        let end_bytes = match found.last() {
            Some(last) if last.end_bytes() > batch.end => {
                last.offset_bytes + last.extent.next_break(batch.end - last.offset_bytes)
            }
            Some(last) if found.len() == EXTENTS_PER_BATCH => last.end_bytes(),
            _ => batch.end,
        };
        self.read_ahead.note_fetched(inode, batch, end_bytes);
        let parts = found.iter().filter_map(|mapped| mapped.clip(&(batch.start..end_bytes)));
        let mut pieces: Vec<Piece> = parts.map(|mapped| mapped.extent.piece).collect();
        pieces.sort_by_key(|piece| (piece.segment, piece.offset_bytes));
        pieces.dedup_by(|next, last| last.adjoins(*next).then(|| last.len_bytes += next.len_bytes).is_some());
        let of_segment =
            |pieces: &[Piece]| Some((self.reader.source(view, pieces[0].segment).ok()?, pieces.to_vec()));
        pieces.chunk_by(|a, b| a.segment == b.segment).filter_map(of_segment).collect()
    }
}
