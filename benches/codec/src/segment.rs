//! A segment in huge pages, laid out as the filesystem lays it out: row after row, shard after shard.

use std::ops::Range;

use memmap2::{Advice, MmapMut};
use pbfs::code::{Code, Plan, Symbol};

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Rows in memory. Their pitch is their length, so that they collide in the cache, unless they are padded.
pub struct Rows {
    map: MmapMut,
    start: usize,
    pitch_bytes: usize,
    row_bytes: usize,
    count: usize,
}

impl Rows {
    pub fn random(count: usize, row_bytes: usize, pad_bytes: usize) -> Rows {
        let pitch_bytes = row_bytes + pad_bytes;
        let mut map = MmapMut::map_anon(count * pitch_bytes + HUGE_PAGE_BYTES).expect("memory for a segment");
        // Without huge pages the figures are lower, but still comparable.
        let _ = map.advise(Advice::HugePage);
        fastrand::fill(&mut map);
        Rows { start: map.as_ptr().align_offset(HUGE_PAGE_BYTES), map, pitch_bytes, row_bytes, count }
    }

    pub fn row(&self, index: usize) -> &[u8] {
        &self.map[self.start + index * self.pitch_bytes..][..self.row_bytes]
    }

    pub fn rows_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let rows = self.map[self.start..].chunks_mut(self.pitch_bytes).take(self.count);
        rows.map(|row| &mut row[..self.row_bytes])
    }
}

/// An encoded segment, and room for r more shards.
pub struct Segment {
    pub code: Code,
    stored: Rows,
    made: Rows,
    call_bytes: usize,
}

impl Segment {
    /// Plans will be run on `call_bytes` of each row at a time.
    pub fn new(code: Code, shard_bytes: usize, pad_bytes: usize, call_bytes: usize) -> Segment {
        let (spec, rows) = (code.spec(), code.rows());
        let stored = Rows::random(spec.shards() * rows, shard_bytes / rows, pad_bytes);
        let made = Rows::random(spec.parity * rows, shard_bytes / rows, pad_bytes);
        let mut segment = Segment { code, stored, made, call_bytes };
        segment.run(&segment.code.encode());
        for (index, row) in segment.stored.rows_mut().skip(spec.data * rows).enumerate() {
            row.copy_from_slice(segment.made.row(index));
        }
        segment
    }

    pub fn run(&mut self, plan: &Plan) {
        let row_bytes = self.stored.row_bytes;
        for start in (0..row_bytes).step_by(self.call_bytes) {
            self.run_range(plan, start..row_bytes.min(start + self.call_bytes));
        }
    }

    fn run_range(&mut self, plan: &Plan, range: Range<usize>) {
        let rows = self.code.rows();
        let row = |symbol: &Symbol| &self.stored.row(symbol.shard * rows + symbol.row)[range.clone()];
        let inputs: Vec<&[u8]> = plan.inputs().iter().map(row).collect();
        let outputs = self.made.rows_mut().take(plan.outputs().len()).map(|row| &mut row[range.clone()]);
        plan.run(&inputs, &mut outputs.collect::<Vec<_>>());
    }

    /// Panics unless the plan gives back what is stored.
    pub fn verify(&mut self, plan: &Plan) {
        self.run(plan);
        for (index, symbol) in plan.outputs().iter().enumerate() {
            assert!(self.made.row(index) == self.stored.row(symbol.shard * self.code.rows() + symbol.row));
        }
    }
}
