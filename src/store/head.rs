//! What the metadata holds of the head segment, which is not sealed: reading it back, adding to it, and dropping it.
//!
//! Its committed bytes are its steps, and after those its tail, which is in the metadata itself.

use std::ops::Range;

use super::Geometry;
use super::collector::{abandon, tombstone};
use super::growth::{Codeword, Step, growth_key, parity_nonce, steps};
use super::open_segment::{Filling, OpenSegment};
use super::segment::{Head, Segment, head_key, tail};
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::meta::{Layer, Read};
use crate::pool::{Features, Membership, Pool};

/// Just under a power of two, which is how the index allocates.
const TAIL_CHUNK_BYTES: usize = 63 << 10;

pub(super) struct HeadRecords {
    pub head: Head,
    /// Set before any step is written. With another nonce than the head's, it is from before a crash.
    growth: Option<Segment>,
    step_offsets: Vec<u64>,
    /// The steps that are written, and may not be committed yet.
    new_steps: Vec<(u64, Step)>,
    /// Where the last step ends.
    pub grown_bytes: usize,
    tail_offsets: Vec<u64>,
}

fn malformed() -> Error {
    Error::Damaged("the data that the journal holds is malformed".into())
}

impl HeadRecords {
    pub fn new(head: Head) -> HeadRecords {
        let (step_offsets, new_steps, tail_offsets) = Default::default();
        HeadRecords { head, growth: None, step_offsets, new_steps, grown_bytes: 0, tail_offsets }
    }

    /// Reads the committed bytes back into memory, and returns them too, with their length.
    pub fn recover(
        pool: &Pool,
        geometry: &Geometry,
        view: &impl Read,
    ) -> Result<(HeadRecords, Option<(OpenSegment, usize)>)> {
        let head = view.get(&head_key())?.ok_or_else(|| Error::Damaged("the metadata has no head".into()))?;
        let mut records = HeadRecords { growth: view.get(&growth_key())?, ..HeadRecords::new(head) };
        let all_steps = view.scan(steps().all(), usize::MAX)?;
        let end = |offset_bytes: u64, len_bytes: usize| offset_bytes.saturating_add(len_bytes as u64);
        let last_step = all_steps.last().map(|(key, step)| end(key.number(0), step.len_bytes as usize));
        let last_chunk = view.first(tail(head.id).all().reversed())?;
        let Some(len_bytes) = last_chunk.map(|(key, bytes)| end(key.number(0), bytes.len())).or(last_step)
        else {
            return Ok((records, None));
        };
        let len_bytes = u32::try_from(len_bytes).map_err(|_| malformed())? as usize;
        let mut open = geometry.new_segment(head.id, len_bytes)?;
        for (key, step) in all_steps {
            let range = records.grown_bytes..records.grown_bytes + step.len_bytes as usize;
            let layout = records.growth.as_ref().ok_or_else(malformed)?;
            let code = geometry.code(layout.code)?;
            let fits =
                key.number(0) == range.start as u64 && range.end <= len_bytes.min(layout.capacity_bytes());
            let is_whole = !range.is_empty() && range.end.is_multiple_of(BLOCK_BYTES);
            if !layout.is_sane(code.rows()) || !fits || !is_whole || step.sums.len() != layout.places.len() {
                return Err(malformed());
            }
            let lost = Codeword::new(layout, &range, step.parity_offset_bytes as usize)
                .recover(pool, &code, &step, &open);
            open.lost.extend(lost);
            records.step_offsets.push(key.number(0));
            records.grown_bytes = range.end;
        }
        let mut at = records.grown_bytes;
        while at < len_bytes {
            let bytes = view.get(&tail(head.id).number(at as u64))?.filter(|bytes| !bytes.is_empty());
            let bytes = bytes.filter(|bytes| at + bytes.len() <= len_bytes).ok_or_else(malformed)?;
            open.write(at, &bytes, &mut Filling::default());
            records.tail_offsets.push(at as u64);
            at += bytes.len();
        }
        Ok((records, Some((open, len_bytes))))
    }

    pub fn tail_keys(&self) -> usize {
        self.tail_offsets.len()
    }

    pub fn has_grown(&self) -> bool {
        self.growth.is_some()
    }

    /// Whether its steps are from before a crash, so that no more can follow them.
    pub fn has_old_steps(&self) -> bool {
        self.growth.as_ref().is_some_and(|growth| growth.nonce != self.head.nonce)
    }

    /// Condemns whatever the last owner may have written under the head's nonce, unless steps rely on that.
    pub fn abandon_nonce(&self, membership: &Membership, changes: &mut Layer) {
        if !self.has_grown() || self.has_old_steps() {
            abandon(self.head.id, self.head.nonce, membership, changes);
            if membership.features.has(Features::GROWING_SEGMENTS) {
                abandon(self.head.id, parity_nonce(self.head.nonce), membership, changes);
            }
        }
    }

    pub fn begin_growth(&mut self, record: Segment) {
        self.growth.get_or_insert(record);
    }

    pub fn add_steps(&mut self, new: Vec<(u64, Step)>) {
        for (offset_bytes, step) in new {
            self.grown_bytes = offset_bytes as usize + step.len_bytes as usize;
            self.step_offsets.push(offset_bytes);
            self.new_steps.push((offset_bytes, step));
        }
    }

    /// Has `commit` record the new steps, and as tail what they leave of the `fresh` bytes.
    pub fn commit(
        &mut self,
        open: Option<&OpenSegment>,
        mut fresh: Range<usize>,
        commit: impl FnOnce(Layer) -> Result<()>,
    ) -> Result<()> {
        let (mut changes, id) = (Layer::default(), self.head.id);
        if let Some(growth) = self.growth.as_ref().filter(|_| !self.new_steps.is_empty()) {
            changes.put(growth_key(), growth);
            self.new_steps.iter().for_each(|(at, step)| changes.put(steps().number(*at), step));
            self.tail_offsets.iter().for_each(|at| changes.delete(tail(id).number(*at)));
            fresh.start = self.grown_bytes;
        }
        let offsets = fresh.clone().step_by(TAIL_CHUNK_BYTES);
        for (at, open) in offsets.clone().zip(open.iter().cycle()) {
            let mut bytes = vec![0; (fresh.end - at).min(TAIL_CHUNK_BYTES)];
            open.read(at, &mut bytes);
            changes.put(tail(id).number(at as u64), &bytes);
        }
        commit(changes)?;
        if !std::mem::take(&mut self.new_steps).is_empty() {
            self.tail_offsets.clear();
        }
        self.tail_offsets.extend(offsets.map(|at| at as u64));
        Ok(())
    }

    /// Drops it all, in the commit that gives the segment its record.
    pub fn retire(&self, membership: &Membership, changes: &mut Layer) {
        let id = self.head.id;
        self.tail_offsets.iter().for_each(|at| changes.delete(tail(id).number(*at)));
        let Some(growth) = &self.growth else { return };
        changes.delete(growth_key());
        self.step_offsets.iter().for_each(|at| changes.delete(steps().number(*at)));
        for (shard, place) in (0..).zip(&growth.places).skip(growth.code.data) {
            changes.put(tombstone(place.holder, id, parity_nonce(growth.nonce), shard), &());
        }
        if self.has_old_steps() {
            abandon(id, growth.nonce, membership, changes);
        }
    }
}
