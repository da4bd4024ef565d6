//! Reading and computing whole shards: for a new disk, after damage, and to check parity.
//!
//! These reads go past the cache, in long runs, and take only the rows that the plan names.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::Sealed;
use crate::code::{Plan, Symbol};
use crate::disk::{BLOCK_BYTES, Buffer, CALL_BYTES, Io, Pending};
use crate::pool::{DiskId, Member};
use crate::store::segment::Piece;
use crate::store::shard::{Blocks, ShardFile};

/// Adjacent rows are read together up to this length.
const LONGEST_READ_BYTES: usize = 8 << 20;
/// To one bucket for one segment, so that its link does not stand idle between them.
const REQUESTS_AT_ONCE: usize = 4;
/// Parity is checked about this much at a time, which stays in the processor's cache.
const COMPARED_BYTES: usize = 512 << 10;

type HelperRead = (usize, Arc<Member>, Pending<Vec<Blocks>>);

/// What was read from the disks.
#[derive(Clone, Default)]
pub(crate) struct Traffic {
    pub bytes_by_disk: BTreeMap<DiskId, u64>,
    /// How many separate stretches of a file, each of which costs a hard disk a seek.
    pub reads: u64,
}

impl Traffic {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes_by_disk.values().sum()
    }

    pub(crate) fn add(&mut self, other: &Traffic) {
        other
            .bytes_by_disk
            .iter()
            .for_each(|(disk, bytes)| *self.bytes_by_disk.entry(*disk).or_default() += bytes);
        self.reads += other.reads;
    }

    fn count(&mut self, disk: DiskId, bytes: usize, reads: usize) {
        *self.bytes_by_disk.entry(disk).or_default() += bytes as u64;
        self.reads += reads as u64;
    }
}

/// A whole shard's rows.
pub(crate) struct Contents {
    pub rows: Buffer,
    /// Ranges that could not be recovered. They hold zeros, and are stored as damaged.
    pub lost: Vec<Range<usize>>,
}

/// What reading a whole shard showed.
pub(crate) struct Inspection {
    blocks: Option<Blocks>,
    /// Counts a bad footer as one.
    pub bad_blocks: u64,
    /// The disk gave no answer, now or earlier, so all of the shard counts as bad.
    pub timed_out: bool,
}

impl Contents {
    pub(crate) fn is_all_lost(&self) -> bool {
        self.lost.iter().map(Range::len).sum::<usize>() == self.rows.len()
    }
}

impl Inspection {
    /// Whether the file gave nothing but errors.
    pub(crate) fn has_no_blocks(&self) -> bool {
        self.blocks.is_none()
    }

    pub(crate) fn is_unreadable(&self) -> bool {
        self.blocks.as_ref().is_none_or(|blocks| blocks.bad.len() * BLOCK_BYTES == blocks.bytes.len())
    }

    pub(crate) fn rows(&self) -> Option<&[u8]> {
        self.blocks.as_ref().filter(|blocks| blocks.bad.is_empty()).map(|blocks| &*blocks.bytes)
    }
}

impl Sealed<'_> {
    /// Whether a shard's file can be seen on its disk, at its full length.
    pub(crate) fn is_in_place(&self, shard: usize) -> bool {
        self.look_for(shard).is_some_and(|looked| looked.wait().unwrap_or(false))
    }

    /// Starts to find that out, if the disk is there.
    pub(crate) fn look_for(&self, shard: usize) -> Option<Pending<bool>> {
        let file = self.file(shard);
        self.holder(shard)
            .map(|disk| disk.read(move |io| Ok(io.shelf().size(&file.name)? == file.file_bytes())))
    }

    /// Whether a shard's disk says that it has no such file.
    pub(crate) fn is_absent(&self, shard: usize) -> bool {
        let file = self.file(shard);
        let len = self.holder(shard).map(|disk| disk.read(move |io| io.shelf().size(&file.name)).wait());
        len.is_some_and(|len| len.is_err_and(|error| error.kind() == io::ErrorKind::NotFound))
    }

    /// Whether a shard's footer, padding and length are right.
    pub(crate) fn has_sound_frame(&self, shard: usize) -> bool {
        let file = self.file(shard);
        let looked = self.holder(shard).map(|disk| disk.read(move |io| file.has_sound_frame(io.shelf())));
        looked.is_none_or(|looked| looked.wait().unwrap_or(false))
    }

    /// Runs a plan whose outputs are whole shards, holding about `memory_bytes` of its inputs at a
    /// time. Fails with the shards that were unreadable or damaged, or, unless `patient`, slow.
    pub(crate) fn compute(
        &self,
        plan: &Plan,
        memory_bytes: usize,
        patient: bool,
        traffic: &mut Traffic,
    ) -> Result<Vec<Contents>, Vec<usize>> {
        self.compute_keeping(plan, &[], memory_bytes, patient, traffic)
    }

    /// The same, but the helpers in `kept`, which are sorted, are read whole and on top of that memory. They follow the outputs.
    pub(in crate::store) fn compute_keeping(
        &self,
        plan: &Plan,
        kept: &[usize],
        memory_bytes: usize,
        patient: bool,
        traffic: &mut Traffic,
    ) -> Result<Vec<Contents>, Vec<usize>> {
        let (rows, row_bytes) = (self.segment.rows as usize, self.segment.row_bytes as usize);
        let sliced =
            Vec::from_iter(plan.inputs().iter().copied().filter(|input| !kept.contains(&input.shard)));
        let passes = (sliced.len() * row_bytes).div_ceil(memory_bytes.max(1)).max(1);
        let width = row_bytes.div_ceil(passes).next_multiple_of(BLOCK_BYTES);
        let mut helpers = Vec::new();
        for inputs in sliced.chunk_by(|a, b| a.shard == b.shard) {
            let shard = inputs[0].shard;
            let (disk, file) = (self.holder(shard).ok_or_else(|| vec![shard])?, self.file(shard));
            traffic.count(disk.id, file.trailer_bytes(), 1);
            let ways = if disk.is_bucket() { REQUESTS_AT_ONCE } else { 1 };
            helpers.extend(
                inputs
                    .chunks(inputs.len().div_ceil(ways))
                    .map(|part| (shard, disk.clone(), file.clone(), part)),
            );
        }
        let mut shards: Vec<Buffer> =
            (0..plan.outputs().len() / rows).map(|_| Buffer::new(rows * row_bytes)).collect();
        let mut whole: Vec<Blocks> = Vec::new();
        for column in (0..row_bytes).step_by(width) {
            let columns = column..row_bytes.min(column + width);
            let range = |row: usize| row * row_bytes + columns.start..row * row_bytes + columns.end;
            let mut pending = Vec::new();
            let mut start =
                |shard: usize, disk: &Arc<Member>, file: Arc<ShardFile>, runs: Vec<Range<usize>>| {
                    let seeks = (0..runs.len()).filter(|at| *at == 0 || runs[*at].start != runs[at - 1].end);
                    traffic.count(disk.id, runs.iter().map(Range::len).sum(), seeks.count());
                    let read =
                        move |io: &Io| runs.into_iter().map(|run| file.read(io.shelf(), run)).collect();
                    // An application does not queue behind a rebuild.
                    pending.push((
                        shard,
                        disk.clone(),
                        if patient { disk.in_turn(read) } else { disk.read(read) },
                    ));
                };
            for (shard, disk, file, inputs) in &helpers {
                start(*shard, disk, file.clone(), coalesce(inputs.iter().map(|input| range(input.row))));
            }
            for &shard in kept.iter().filter(|_| column == 0) {
                let disk = self.holder(shard).ok_or_else(|| vec![shard])?;
                start(shard, &disk, self.file(shard), Vec::from_iter(std::iter::once(0..rows * row_bytes)));
            }
            let mut read = self.gather(pending, patient)?;
            whole.extend(read.drain(helpers.len()..).flatten());
            let mut parts = helpers.iter().zip(&read).flat_map(|((.., inputs), runs)| {
                runs.iter().flat_map(|run| run.bytes.chunks(columns.len())).take(inputs.len())
            });
            let slice = |input: &Symbol| match kept.binary_search(&input.shard) {
                Ok(at) => Some(&whole[at].bytes[range(input.row)]),
                Err(_) => parts.next(),
            };
            let slices = Vec::from_iter(plan.inputs().iter().filter_map(slice));
            let outputs = shards.iter_mut().flat_map(|shard| shard.chunks_mut(row_bytes));
            plan.run(&slices, &mut outputs.map(|row| &mut row[columns.clone()]).collect::<Vec<_>>());
        }
        shards.extend(whole.into_iter().map(|blocks| blocks.bytes));
        Ok(shards.into_iter().map(|rows| Contents { rows, lost: Vec::new() }).collect())
    }

    /// Waits for the helpers' reads. Fails with the shards that gave anything but intact blocks.
    fn gather(&self, reads: Vec<HelperRead>, patient: bool) -> Result<Vec<Vec<Blocks>>, Vec<usize>> {
        let (mut read, mut faulty) = (Vec::new(), Vec::new());
        for (shard, disk, pending) in reads {
            match pending.wait_if(patient) {
                Ok(runs) if runs.iter().all(|run| run.bad.is_empty()) => {
                    read.push(runs);
                    continue;
                }
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.judge_later(shard, &disk, &pending, |runs| {
                        runs.iter().map(|run| run.bad.len()).sum()
                    });
                }
                Err(error) => self.note_error(shard, &disk, &error),
            }
            faulty.push(shard);
        }
        faulty.dedup();
        if faulty.is_empty() { Ok(read) } else { Err(faulty) }
    }

    /// Reads a whole shard from its disk.
    pub(crate) fn inspect(&self, shard: usize, traffic: &mut Traffic) -> Option<Inspection> {
        self.start_inspection(shard, traffic).map(|finish| finish())
    }

    /// Reads all the shards at once.
    pub(crate) fn inspect_all(&self, traffic: &mut Traffic) -> Vec<Option<Inspection>> {
        let started: Vec<_> =
            (0..self.segment.places.len()).map(|shard| self.start_inspection(shard, traffic)).collect();
        started.into_iter().map(|started| started.map(|finish| finish())).collect()
    }

    fn start_inspection(
        &self,
        shard: usize,
        traffic: &mut Traffic,
    ) -> Option<impl FnOnce() -> Inspection + use<'_>> {
        let (disk, file, len) = (self.holder(shard)?, self.file(shard), self.segment.shard_bytes());
        let id = disk.id;
        let is_stuck = move || self.all.suspects.is_stuck(self.segment.id, shard, id);
        let read = (!is_stuck()).then(|| {
            traffic.count(id, file.file_bytes() as usize, 1);
            disk.read(move |io| {
                io.shelf().reopen();
                Ok((file.read(io.shelf(), 0..len)?, file.has_sound_frame(io.shelf())?))
            })
        });
        Some(move || {
            match read
                .and_then(|read| read.wait().inspect_err(|error| self.note_error(shard, &disk, error)).ok())
            {
                Some((blocks, sound)) => {
                    let bad_blocks = blocks.bad.len() as u64 + u64::from(!sound);
                    Inspection { blocks: Some(blocks), bad_blocks, timed_out: false }
                }
                None => {
                    Inspection { blocks: None, bad_blocks: (len / BLOCK_BYTES) as u64, timed_out: is_stuck() }
                }
            }
        })
    }

    /// Whether a parity shard that passes its checksums differs from what data shards that all pass theirs give.
    pub(crate) fn has_wrong_parity(&self, found: &[Option<Inspection>]) -> bool {
        let (plan, row_bytes) = (self.code().encode(), self.segment.row_bytes as usize);
        let part = |row: &Symbol, columns: &Range<usize>| {
            Some(&found[row.shard].as_ref()?.rows()?[row.row * row_bytes..][columns.clone()])
        };
        let width = (COMPARED_BYTES / plan.outputs().len()).next_multiple_of(BLOCK_BYTES).min(row_bytes);
        let mut expected = Buffer::new(plan.outputs().len() * width);
        (0..row_bytes).step_by(width).any(|column| {
            let columns = column..row_bytes.min(column + width);
            let inputs: Option<Vec<_>> = plan.inputs().iter().map(|row| part(row, &columns)).collect();
            let mut outputs: Vec<_> =
                expected.chunks_mut(width).map(|row| &mut row[..columns.len()]).collect();
            inputs.is_some_and(|inputs| {
                plan.run(&inputs, &mut outputs);
                plan.outputs()
                    .iter()
                    .zip(outputs)
                    .any(|(row, bytes)| part(row, &columns).is_some_and(|stored| stored != bytes))
            })
        })
    }

    /// A shard's contents, block by block from whatever is intact on any disk.
    pub(crate) fn salvage(&self, shard: usize, own: Option<Inspection>) -> Contents {
        let len = self.segment.shard_bytes();
        let (mut rows, wanted) = match own.and_then(|own| own.blocks) {
            Some(blocks) => (blocks.bytes, coalesce(blocks.bad.iter().map(|bad| *bad..bad + BLOCK_BYTES))),
            None => (Buffer::new(len), coalesce(std::iter::once(0..len))),
        };
        let mut lost = Vec::new();
        for range in wanted {
            let mut at = range.start;
            while at < range.end {
                let part = at..self.segment.cell(at).end.min(range.end);
                at = part.end;
                lost.extend(self.decode_range(shard, part.clone(), &mut rows[part]));
            }
        }
        Contents { rows, lost: coalesce(lost.into_iter()) }
    }

    /// The segment's bytes in the lost ranges of a shard. A parity shard has none.
    pub(crate) fn lost_pieces(&self, shard: usize, contents: &Contents) -> Vec<Piece> {
        let ranges = contents.lost.iter().filter(|_| shard < self.segment.code.data);
        ranges.flat_map(|range| self.segment.pieces(shard, range.clone())).collect()
    }
}

/// How many requests [`Sealed::compute`] makes of buckets, given the memory for all its inputs.
pub(crate) fn requests_for(plan: &Plan, row_bytes: usize) -> usize {
    let runs = |part: &[Symbol]| {
        coalesce(part.iter().map(|input| input.row * row_bytes..(input.row + 1) * row_bytes))
    };
    let of_helper = |inputs: &[Symbol]| {
        let runs = inputs.chunks(inputs.len().div_ceil(REQUESTS_AT_ONCE)).flat_map(runs);
        // One is for the checksums.
        1 + runs.map(|run| run.len().div_ceil(CALL_BYTES)).sum::<usize>()
    };
    plan.inputs().chunk_by(|a, b| a.shard == b.shard).map(of_helper).sum()
}

/// Joins ascending ranges that touch.
fn coalesce(ranges: impl Iterator<Item = Range<usize>>) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for range in ranges {
        match runs
            .last_mut()
            .filter(|run| run.end == range.start && range.end - run.start <= LONGEST_READ_BYTES)
        {
            Some(run) => run.end = range.end,
            None => runs.push(range),
        }
    }
    runs
}
