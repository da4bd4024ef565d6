//! The scrub: reading everything, checking parity against data, and mending what is damaged.
//!
//! Its place is kept in the metadata, so that one which is cut short goes on where it was.
//! Between segments it gives way to every other job but compaction.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::rebuild::Rebuild;
use crate::disk::{BLOCK_BYTES, Pending};
use crate::error::{Error, Result};
use crate::fs::Time;
use crate::maintenance::chores::Chores;
use crate::maintenance::foundation::Foundation;
use crate::maintenance::ledger::{Ledger, Tally, Unread};
use crate::maintenance::mender::Mender;
use crate::maintenance::mirrorer::Mirrorer;
use crate::maintenance::reads::Reads;
use crate::maintenance::scheduler::{Job, JobKind, Turn};
use crate::maintenance::scrub_record::{ScrubRecord, progress_key};
use crate::maintenance::status::{Monitor, PoolState};
use crate::maintenance::walker::Walker;
use crate::meta::{Meta, Read, Thoroughness};
use crate::pool::{Kind, Pool, Watcher};
use crate::store::{
    Accounts, Committer, Inspection, Lease, Memory, Reader, RepairList, Sealed, SealedSegments, Segment,
    SegmentId, ShardWriter, Traffic, segments,
};

/// Of the segments in buckets, one in this many is read.
const SAMPLED_ONE_IN: u64 = 50;

/// How much of the buckets' contents to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::maintenance) enum Depth {
    Sample,
    Full,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ScrubReport {
    pub bytes_checked: u64,
    pub blocks_repaired: u64,
    pub damaged_files: Vec<String>,
    #[serde(default)]
    pub unread: Vec<Unread>,
    /// Whether it went on from where an earlier one was cut short.
    pub resumed: bool,
    /// Whether its owner stopped it before the end.
    #[serde(default)]
    pub stopped: bool,
    /// Whether it only looked for most of the buckets' objects.
    #[serde(default)]
    pub sampled: bool,
    pub healthy: bool,
    pub problem: Option<String>,
}

pub(in crate::maintenance) struct Scrub {
    pool: Arc<Pool>,
    watcher: Arc<Watcher>,
    meta: Arc<Meta>,
    memory: Arc<Memory>,
    accounts: Arc<Accounts>,
    repair_list: Arc<RepairList>,
    sealed: Arc<SealedSegments>,
    reader: Arc<Reader>,
    committer: Arc<Committer>,
    shard_writer: Arc<ShardWriter>,
    walker: Walker,
    chores: Arc<Chores>,
    mender: Arc<Mender>,
    mirrorer: Arc<Mirrorer>,
    ledger: Arc<Ledger>,
    monitor: Arc<Monitor>,
    rebuild: Arc<Rebuild>,
}

impl Job for Scrub {
    const KIND: JobKind = JobKind::Scrub;
    type Order<'a> = Depth;
    type Report = ScrubReport;

    fn run(&self, depth: Depth, turn: &Turn) -> Result<ScrubReport> {
        self.watcher.look_on_request();
        self.committer.check_writable()?;
        let mut tally = Tally::default();
        self.ledger.with_tally(|rebuilt| rebuilt.blocks_repaired = 0);
        let progress = self.meta.view().get(&progress_key())?.unwrap_or_default();
        let mut outcome = self.scrub_all(turn, depth, &progress, &mut tally);
        let stopped = turn.is_stopped_by_owner();
        if stopped {
            let cause = "the scrub was stopped before the end; `pbfs scrub` goes on from where it was";
            outcome = self.committer.sync().and(Err(Error::Unavailable(cause.into())));
        } else {
            self.ledger.with_tally(|rebuilt| {
                tally.blocks_repaired += std::mem::take(&mut rebuilt.blocks_repaired);
                tally.name_damaged(std::mem::take(&mut rebuilt.damaged_files).into_iter());
            });
        }
        let status = self.monitor.fresh_status();
        let (repaired, lost) = (tally.blocks_repaired, tally.damaged_files.len());
        let unread: Vec<Unread> = tally.unread.into_values().collect();
        let skipped = unread.iter().find(|disk| disk.skipped_bytes > 0);
        let skipped = skipped.map(|disk| format!("{disk}; run `pbfs scrub` again"));
        if outcome.is_ok() {
            let gaps: String = unread.iter().map(|disk| format!("; {disk}")).collect();
            let message =
                format!("the scrub has finished: {repaired} blocks repaired, {lost} files damaged{gaps}");
            self.pool.events.of_pool(Kind::SCRUB_FINISHED, message);
        }
        Ok(ScrubReport {
            bytes_checked: tally.traffic.bytes() + tally.metadata_bytes,
            blocks_repaired: repaired,
            damaged_files: tally.damaged_files.into_iter().collect(),
            unread,
            resumed: progress.next.0 > 0,
            stopped,
            sampled: depth == Depth::Sample && self.pool.has_buckets(),
            healthy: outcome.is_ok() && status.state == PoolState::Healthy && skipped.is_none(),
            problem: outcome.err().map(|error| error.to_string()).or(status.problem).or(skipped),
        })
    }
}

fn is_in_bucket(sealed: &Sealed, shard: usize) -> bool {
    sealed.holder(shard).is_some_and(|disk| disk.is_bucket())
}

impl Scrub {
    pub fn new(
        base: &Foundation,
        chores: &Arc<Chores>,
        mender: &Arc<Mender>,
        mirrorer: &Arc<Mirrorer>,
        ledger: &Arc<Ledger>,
        monitor: &Arc<Monitor>,
        rebuild: &Arc<Rebuild>,
    ) -> Arc<Scrub> {
        Arc::new(Scrub {
            pool: base.disks.pool.clone(),
            watcher: base.disks.watcher.clone(),
            meta: base.meta.clone(),
            memory: base.store.memory.clone(),
            accounts: base.store.accounts.clone(),
            repair_list: base.store.repair_list.clone(),
            sealed: base.store.sealed.clone(),
            reader: base.store.reader.clone(),
            committer: base.store.committer.clone(),
            shard_writer: base.store.shard_writer.clone(),
            walker: base.walker.clone(),
            chores: chores.clone(),
            mender: mender.clone(),
            mirrorer: mirrorer.clone(),
            ledger: ledger.clone(),
            monitor: monitor.clone(),
            rebuild: rebuild.clone(),
        })
    }

    /// About how much there is to read.
    fn bytes_from(&self, first: SegmentId) -> Result<u64> {
        let sample = self.walker.sample()?;
        let left = sample.segments.iter().filter(|segment| segment.id >= first);
        let bytes: usize = left.map(|segment| segment.shard_bytes() * segment.places.len()).sum();
        Ok((bytes as f64 * sample.weight(self.accounts.totals()?.stored_bytes)) as u64)
    }

    fn scrub_all(&self, turn: &Turn, depth: Depth, progress: &ScrubRecord, tally: &mut Tally) -> Result<()> {
        drop(turn.step(Some(&turn.show(0)))?);
        // Damage to the metadata is reported at the end: most files may still be fine.
        let mirrored = self.mirrorer.mirror(Meta::mirror, &|| turn.proceed()).map(|mirrored| {
            tally.metadata_bytes += mirrored.bytes_read;
            tally.blocks_repaired += mirrored.blocks_repaired;
        });
        self.committer.seal_begun()?;
        self.reader.drop_cache();
        let job = turn.show(self.bytes_from(progress.next)?);
        let note = |progress: ScrubRecord| {
            let mut txn = self.meta.txn();
            txn.put(progress_key(), &progress);
            txn.apply();
        };
        let mut pace = turn.pace();
        let mut passed_over = progress.finished_at % SAMPLED_ONE_IN;
        for found in self.walker.walk(segments, progress.next) {
            let (id, segment) = found?;
            self.watcher.wait_for_slow_disks(&|| turn.proceed())?;
            let step = turn.step(Some(&job))?;
            pace.begin_step();
            passed_over = (passed_over + 1) % SAMPLED_ONE_IN;
            let is_sampled = depth == Depth::Full || passed_over == 0 || tally.traffic.reads == 0;
            self.scrub_segment(id, is_sampled, tally)?;
            // With the disks gone, it would pass as checked without being read.
            self.committer.check_writable()?;
            note(ScrubRecord { next: SegmentId(id.0 + 1), ..progress.clone() });
            drop(step);
            job.advance((segment.shard_bytes() * segment.places.len()) as u64);
            pace.give_way()?;
        }
        drop(turn.step(Some(&job))?);
        drop(job);
        self.watcher.wait_for_slow_disks(&|| turn.proceed())?;
        turn.see_through()?;
        self.rebuild.run_thoroughly(turn.scheduler, Reads::Auto)?;
        self.meta.back_up(if depth == Depth::Full { Thoroughness::Checked } else { Thoroughness::Whole })?;
        note(ScrubRecord { next: SegmentId(0), finished_at: Time::now().seconds.max(1) as u64 });
        self.chores.tidy().and(self.committer.sync()).and(mirrored)
    }

    fn scrub_segment(&self, id: SegmentId, is_sampled: bool, tally: &mut Tally) -> Result<()> {
        let Some(sealed) = self.sealed.open(&self.meta.view(), id)? else { return Ok(()) };
        (0..sealed.segment.places.len()).for_each(|shard| self.shard_writer.discard_draft(&sealed, shard));
        let suspects =
            match is_sampled || !(0..sealed.segment.places.len()).any(|shard| is_in_bucket(&sealed, shard)) {
                true => self.verify(&sealed, tally)?,
                false => self.verify_sparingly(&sealed, tally),
            };
        drop(sealed);
        if suspects != 0 {
            self.repair_list.add(id, suspects)?;
            let mut mending = Tally::default();
            match self.mender.mend(id, Reads::Auto, &mut mending) {
                // The disk has stopped for now. The damage is recorded, and is mended at the end.
                Err(Error::Disk { .. } | Error::Unavailable(_)) => {}
                mended => mended?,
            }
            tally.blocks_repaired += mending.blocks_repaired;
            tally.name_damaged(mending.damaged_files.into_iter());
        }
        Ok(())
    }

    fn note_unread(&self, segment: &Segment, shard: usize, is_skipped: bool, tally: &mut Tally) {
        let (membership, holder) = (self.pool.membership(), segment.places[shard].holder);
        // A shard that no member has is for the rebuild.
        let Some(slot) = membership.slot_of(holder) else { return };
        let path =
            || Unread { path: membership.slots[slot].path().to_string_lossy().into(), ..Unread::default() };
        let unread = tally.unread.entry(slot).or_insert_with(path);
        *(if is_skipped { &mut unread.skipped_bytes } else { &mut unread.unreadable_bytes }) +=
            segment.shard_bytes() as u64;
    }

    /// Returns a bit for each shard that fails a checksum. Parity that passes its own but does not
    /// match the data was computed wrongly, and is written again here.
    fn verify(&self, sealed: &Sealed, tally: &mut Tally) -> Result<u32> {
        let (segment, mut memory) = (&sealed.segment, self.memory.lease());
        let all_bytes = segment.places.len() * segment.shard_bytes();
        if memory.resize(all_bytes) == all_bytes {
            let found = sealed.inspect_all(&mut tally.traffic);
            if !sealed.has_wrong_parity(&found) {
                let judge = |(shard, found): (usize, &Option<Inspection>)| {
                    self.judge(segment, shard, found.as_ref(), tally)
                };
                return Ok(found.iter().enumerate().map(judge).sum());
            }
        }
        self.verify_in_slices(sealed, memory, tally)
    }

    /// The same from the lengths of the shards in buckets, and the checksums of the others.
    fn verify_sparingly(&self, sealed: &Sealed, tally: &mut Tally) -> u32 {
        let (segment, mut memory) = (&sealed.segment, self.memory.lease());
        memory.resize(segment.shard_bytes());
        let look = |shard| is_in_bucket(sealed, shard).then(|| sealed.look_for(shard)).flatten();
        let looks: Vec<_> = (0..segment.places.len()).map(look).collect();
        let judge = |(shard, look): (usize, Option<Pending<bool>>)| match look {
            Some(look) => u32::from(!look.wait().unwrap_or(false)) << shard,
            None => self.judge(segment, shard, sealed.inspect(shard, &mut tally.traffic).as_ref(), tally),
        };
        looks.into_iter().enumerate().map(judge).sum()
    }

    /// Returns the shard's bit if it is damaged.
    fn judge(&self, segment: &Segment, shard: usize, found: Option<&Inspection>, tally: &mut Tally) -> u32 {
        if found.is_none_or(Inspection::has_no_blocks) {
            self.note_unread(segment, shard, found.is_none(), tally);
        }
        u32::from(found.is_some_and(|found| found.bad_blocks > 0)) << shard
    }

    /// The same with less memory, and one shard after another.
    fn verify_in_slices(&self, sealed: &Sealed, mut memory: Lease, tally: &mut Tally) -> Result<u32> {
        let (segment, data) = (&sealed.segment, sealed.segment.code.data);
        let memory_bytes =
            memory.fit(segment.capacity_bytes(), (segment.code.parity + 1) * segment.shard_bytes());
        let mut traffic = Traffic::default();
        let parity = sealed.compute(&sealed.code().encode(), memory_bytes, true, &mut traffic).ok();
        if parity.is_some() {
            tally.traffic.add(&traffic);
        }
        let data_is_intact = parity.is_some();
        let mut expected = parity.into_iter().flatten();
        let mut suspects = 0;
        for shard in 0..segment.places.len() {
            if shard < data && data_is_intact {
                suspects |= u32::from(!sealed.has_sound_frame(shard)) << shard;
                continue;
            }
            let expected = expected.next();
            let found = sealed.inspect(shard, &mut tally.traffic);
            suspects |= self.judge(segment, shard, found.as_ref(), tally);
            let Some(found) = found else { continue };
            let Some((stored, expected)) = found.rows().zip(expected) else { continue };
            let blocks = stored.chunks(BLOCK_BYTES).zip(expected.rows.chunks(BLOCK_BYTES));
            let wrong = blocks.filter(|(stored, expected)| stored != expected).count() as u64;
            if let Some(disk) = sealed.holder(shard).filter(|_| wrong > 0) {
                disk.note_bad_blocks(wrong);
                self.shard_writer.put(sealed, vec![(shard, segment.places[shard].slot.into(), expected)])?;
                tally.blocks_repaired += wrong;
            }
        }
        Ok(suspects)
    }
}
