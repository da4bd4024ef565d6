//! Reading a file, and fetching ahead of its reader by the file's own extents.

use super::Fs;
use super::file::load_file;
use super::node::Inode;
use super::read_ahead::Stream;
use crate::error::Result;
use crate::store::{Fetching, Piece, Source};

/// Files up to this length are often read one after another, in the order in which they were written.
const SHORT_FILE_BYTES: u64 = 32 << 20;
const EXTENTS_PER_BATCH: usize = 1024;

impl Fs {
    pub(crate) fn read(&self, inode: Inode, offset_bytes: u64, into: &mut [u8]) -> Result<usize> {
        let (busy, len_bytes) = (self.activity.begin(into.len()), into.len() as u64);
        let (size_bytes, range, is_short, parts) = self.keys.read(|view| {
            let size_bytes = load_file(view, inode)?.size_bytes;
            let range = offset_bytes..offset_bytes + size_bytes.saturating_sub(offset_bytes).min(len_bytes);
            let found = view.extents(inode, &range, usize::MAX)?;
            let mut parts = Vec::new();
            for mapped in found.iter().filter_map(|mapped| mapped.clip(&range)) {
                parts.push((mapped, self.reader.source(view, mapped.extent.piece.segment)?));
            }
            let is_whole = found.last().is_some_and(|last| last.end_bytes() >= size_bytes);
            Ok((size_bytes, range, size_bytes <= SHORT_FILE_BYTES && is_whole, parts))
        })?;
        let len = range.end - range.start;
        let follow =
            || self.read_ahead.follow(inode, &range, busy.began(), || self.reader.read_ahead_bytes());
        let (fetching, ahead) = match if is_short { None } else { follow() } {
            Some(stream) => {
                (Fetching::Stream(stream.run_bytes as usize), self.plan_batch(inode, &stream, size_bytes))
            }
            None if is_short => (Fetching::AlongTheSegment, Vec::new()),
            None => (Fetching::Alone, Vec::new()),
        };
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
            let read = mapped.extent.decode(&self.codec, source, &mut into[start..filled], alone);
            read.inspect_err(|error| log::error!("{error}"))?;
        }
        into[filled..len as usize].fill(0);
        Ok(len as usize)
    }

    /// What a batch needs of each segment, in the order in which it lies on the disks. An error is for the read that
    /// meets it.
    fn plan_batch(
        &self,
        inode: Inode,
        Stream { batch, .. }: &Stream,
        size_bytes: u64,
    ) -> Vec<(Source<'_>, Vec<Piece>)> {
        if batch.is_empty() || batch.start >= size_bytes {
            return Vec::new();
        }
        let found = self.keys.read(|view| view.extents(inode, batch, EXTENTS_PER_BATCH)).unwrap_or_default();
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
        // A segment that has gone meanwhile is not wanted.
        let source = |piece: Piece| self.reader.source(&self.keys.view(), piece.segment).ok();
        let of_segment = |pieces: &[Piece]| Some((source(pieces[0])?, pieces.to_vec()));
        pieces.chunk_by(|a, b| a.segment == b.segment).filter_map(of_segment).collect()
    }
}
