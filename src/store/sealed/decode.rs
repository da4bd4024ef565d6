//! Decoding a range of a shard from the others, for a read that must go around a disk or a bad block.
//!
//! Only the columns that are wanted are read, through the cache, and only from rows that help.

use std::ops::Range;
use std::sync::Arc;

use super::cache::Fetch;
use super::{Fault, Sealed};
use crate::code::{Plan, Symbol};
use crate::disk::BLOCK_BYTES;
use crate::pool::Member;
use crate::store::shard::Blocks;

/// Consecutive ranges of a shard, each with what holds it.
type Parts<T> = Vec<(Range<usize>, Arc<T>)>;

impl Sealed<'_> {
    /// Splits a range of a shard into rows, each with the range within it.
    pub(in crate::store) fn rows(
        &self,
        range: Range<usize>,
    ) -> impl Iterator<Item = (usize, Range<usize>)> + use<> {
        let row_bytes = self.segment.row_bytes as usize;
        (range.start / row_bytes..range.end.div_ceil(row_bytes)).map(move |row| {
            let start = row * row_bytes;
            (row, range.start.max(start) - start..range.end.min(start + row_bytes) - start)
        })
    }

    fn in_shard(&self, row: usize, columns: &Range<usize>) -> Range<usize> {
        let start = row * self.segment.row_bytes as usize;
        start + columns.start..start + columns.end
    }

    /// Starts the reads that a plan for some columns of one row will need.
    pub(in crate::store) fn prefetch_inputs(&self, plan: &Plan, columns: &Range<usize>) {
        plan.inputs().iter().for_each(|input| drop(self.start(*input, columns)));
    }

    /// Starts the reads for some columns of a row: one for each cell that they touch.
    fn start(&self, symbol: Symbol, columns: &Range<usize>) -> Option<(Arc<Member>, Parts<Fetch>)> {
        let (disk, range) = (self.holder(symbol.shard)?, self.in_shard(symbol.row, columns));
        let (mut at, mut fetches) = (range.start, Vec::new());
        while at < range.end {
            let part = at..self.segment.cell(at).end.min(range.end);
            at = part.end;
            fetches.push((part.clone(), self.all.cache.fetch(&self.segment, symbol.shard, &disk, part)));
        }
        Some((disk, fetches))
    }

    /// Fills `into` with whole blocks of any shard, however it can. Returns the ranges that it could not.
    pub(in crate::store) fn decode_range(
        &self,
        shard: usize,
        range: Range<usize>,
        into: &mut [u8],
    ) -> Vec<Range<usize>> {
        let mut lost = Vec::new();
        let mut work: Vec<_> = self.rows(range.clone()).collect();
        work.reverse();
        while let Some((row, columns)) = work.pop() {
            let part = self.in_shard(row, &columns);
            let into = &mut into[part.start - range.start..part.end - range.start];
            match self.decode_row(Symbol { shard, row }, &columns, into) {
                Ok(()) => {}
                // Columns are independent, and the damage may be in different ones on each disk.
                Err(true) if columns.len() > BLOCK_BYTES => {
                    let middle = columns.start + columns.len() / BLOCK_BYTES / 2 * BLOCK_BYTES;
                    work.extend([(row, middle..columns.end), (row, columns.start..middle)]);
                }
                Err(_) => {
                    into.fill(0);
                    lost.push(part);
                }
            }
        }
        lost
    }

    /// Computes some columns of one row. The error says whether damaged blocks were in the way.
    fn decode_row(&self, wanted: Symbol, columns: &Range<usize>, into: &mut [u8]) -> Result<(), bool> {
        let (mut unreadable, mut slow) = (self.absent(true), self.absent(false));
        // The row itself has just failed, or its disk is slow. It gets another try only as a last resort.
        let mut damaged = Vec::from_iter((!slow.contains(&wanted.shard)).then_some(wanted));
        let mut patient = false;
        loop {
            let mut lost = if patient { unreadable.clone() } else { [&unreadable[..], &slow].concat() };
            lost.sort_unstable();
            lost.dedup();
            let Ok(plan) = self.code.recover(&[wanted], &lost, &damaged) else {
                if patient {
                    return Err(!damaged.is_empty());
                }
                damaged.retain(|symbol| *symbol != wanted);
                patient = true;
                continue;
            };
            let started: Vec<_> = plan.inputs().iter().map(|input| self.start(*input, columns)).collect();
            let mut inputs = Vec::with_capacity(started.len());
            for (input, started) in plan.inputs().iter().zip(started) {
                let gathered = started.ok_or(Fault::Unreadable).and_then(|(disk, fetches)| {
                    let finish = |(part, fetch): (Range<usize>, Arc<Fetch>)| {
                        self.finish(input.shard, &disk, &part, &fetch, patient).map(|blocks| (part, blocks))
                    };
                    fetches.into_iter().map(finish).collect::<Result<Vec<_>, Fault>>()
                });
                match gathered {
                    Ok(parts) if parts.iter().all(|(part, blocks)| blocks.is_intact(part)) => {
                        inputs.push(parts)
                    }
                    Ok(_) => damaged.push(*input),
                    Err(Fault::Slow) => slow.push(input.shard),
                    Err(Fault::Unreadable) => unreadable.push(input.shard),
                }
            }
            if inputs.len() == plan.inputs().len() {
                run_over_parts(&inputs, into, |inputs, output| plan.run(inputs, &mut [output]));
                return Ok(());
            }
        }
    }
}

/// Calls `run` on each stretch of columns in which every input is one slice.
fn run_over_parts(inputs: &[Parts<Blocks>], mut into: &mut [u8], run: impl Fn(&[&[u8]], &mut [u8])) {
    let mut column = 0;
    while !into.is_empty() {
        let rest = inputs.iter().map(|parts| {
            let at = parts[0].0.start + column;
            let (part, blocks) =
                parts.iter().find(|(part, _)| part.contains(&at)).expect("the parts cover the columns");
            blocks.slice(&(at..part.end))
        });
        let mut slices: Vec<&[u8]> = rest.collect();
        let len = slices.iter().map(|slice| slice.len()).min().unwrap_or(into.len());
        slices.iter_mut().for_each(|slice| *slice = &slice[..len]);
        run(&slices, into.split_off_mut(..len).expect("no input is longer than the output"));
        column += len;
    }
}
