//! Encoding a closed segment, and writing its shards to their disks in parallel.

use std::sync::Arc;

use super::Store;
use super::log::{Closed, unit_bytes};
use super::segment::{CELL_BYTES, Place, Segment, shard_name};
use super::shard::ShardFile;
use crate::code::Code;
use crate::disk::{BLOCK_BYTES, Buffer};
use crate::error::{Error, Result};
use crate::pool::DiskId;

/// The parity shards, one after another, of a segment whose bytes are `data`.
fn encode(segment: &Segment, code: &Code, data: &[u8]) -> Buffer {
    let (plan, row_bytes) = (code.encode(), segment.row_bytes as usize);
    let mut parity = Buffer::new(segment.shard_bytes() * segment.code.parity);
    let mut column = 0;
    while column < row_bytes {
        // A row is contiguous in memory only as far as the end of its cell.
        let rest = plan
            .inputs()
            .iter()
            .map(|input| &data[segment.in_segment(input.shard, input.row * row_bytes + column)]);
        let mut inputs: Vec<&[u8]> = rest.collect();
        let len = inputs.iter().fold(row_bytes - column, |len, input| len.min(input.len()));
        inputs.iter_mut().for_each(|input| *input = &input[..len]);
        let mut outputs: Vec<_> =
            parity.chunks_mut(row_bytes).map(|row| &mut row[column..column + len]).collect();
        plan.run(&inputs, &mut outputs);
        column += len;
    }
    parity
}

impl Store {
    /// Returns the segment's record. A disk that fails is left without its shard.
    pub(super) fn write_shards(&self, closed: &Closed, nonce: u64) -> Result<Segment> {
        let (open, spec) = (&closed.segment, closed.segment.code.spec());
        let blocks_per_row = closed.len_bytes.div_ceil(unit_bytes(&open.code)).max(1);
        let row_bytes = blocks_per_row * BLOCK_BYTES;
        let slots =
            self.pool.place(spec.shards(), self.headroom_bytes() + (row_bytes * open.code.rows()) as u64);
        if slots.len() < spec.shards() {
            return Err(Error::Unavailable(format!("the pool has too few disks for a segment of {spec}")));
        }
        let place = |position: usize| Place { slot: slots[position] as u16, holder: DiskId(0) };
        let mut segment = Segment {
            id: open.id,
            nonce,
            code: spec,
            rows: open.code.rows() as u32,
            row_bytes: row_bytes as u32,
            cell_bytes: CELL_BYTES,
            short: blocks_per_row * unit_bytes(&open.code) < open.capacity_bytes,
            places: open.code.placement(open.id.0).into_iter().map(place).collect(),
        };
        let padding = closed.len_bytes..segment.capacity_bytes();
        // After a failed attempt it is zero already, and a hung disk may still be reading the buffer.
        if open.bytes.read()[padding.clone()].iter().any(|byte| *byte != 0) {
            open.bytes.write()[padding].fill(0);
        }

        let layout = Arc::new(segment.clone());
        let start = |shard: usize, parity: Option<Arc<Buffer>>| {
            let disk = self.pool.writer(layout.places[shard].slot.into())?;
            let (file, layout, open) =
                (ShardFile::new(self.pool.id, &layout, shard), layout.clone(), open.clone());
            let pending = disk.write(move |io| {
                let (len, data) = (layout.shard_bytes(), open.bytes.read());
                let cells = (0..len).step_by(layout.cell_bytes as usize);
                let parts: Vec<&[u8]> = match &parity {
                    Some(parity) => vec![&parity[(shard - spec.data) * len..][..len]],
                    None => cells.map(|at| &data[layout.in_segment(shard, at)]).collect(),
                };
                file.write(io, &parts)
            });
            Some((shard, disk, pending))
        };
        let mut writes: Vec<_> = (0..spec.data).filter_map(|shard| start(shard, None)).collect();
        let parity = Arc::new(encode(&layout, &open.code, &open.bytes.read()));
        writes.extend((spec.data..spec.shards()).filter_map(|shard| start(shard, Some(parity.clone()))));

        let (mut full, mut touched) = (None, Vec::new());
        for (shard, disk, pending) in writes {
            match disk.written(pending) {
                Ok(()) => segment.places[shard].holder = disk.id,
                Err(error @ Error::Full(_)) => full = Some(error),
                Err(_) => {}
            }
            touched.push((shard, disk));
        }
        let missing = segment.places.iter().filter(|place| place.holder == DiskId(0)).count();
        let too_few = || Error::Unavailable("too many disks failed while a segment was being written".into());
        let Some(error) = full.or_else(|| (missing > spec.parity).then(too_few)) else { return Ok(segment) };
        // No record refers to these, and the next attempt may choose other disks.
        for (shard, disk) in touched.into_iter().filter(|(_, disk)| !disk.has_failed()) {
            let name = shard_name(segment.id, nonce, shard);
            let _ = disk.write_now(move |io| io.remove(&name));
        }
        Err(error)
    }
}
