//! Making one segment whole: deciding which shards to write where, and getting their contents.
//!
//! The cheapest way is tried first: a copy from a disk that still has the shard, then the code's
//! minimal repair, then a decode around bad helpers, and last a salvage block by block.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::foundation::Foundation;
use super::ledger::{Ledger, Tally};
use super::mover::Mover;
use super::printable::printable;
use super::reads::{Chooser, Reads};
use super::room::Room;
use super::shutdown::Shutdown;
use super::wants::{Assessor, Wants, is_placed};
use crate::code::Plan;
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Meta, Read};
use crate::pool::{DiskId, Kind, Pool, Watcher};
use crate::store::{
    Accounts, Contents, Draft, Lease, Memory, Piece, Repair, Sealed, SealedSegments, Segment, SegmentId,
    ShardWriter, repairs, segments,
};

/// A segment whose new shards have their destinations, and wait for [`Mender::begin`].
pub(super) struct Prepared<'a> {
    pub sealed: Sealed<'a>,
    before: Repair,
    pub wants: Wants,
    /// One for each missing shard.
    pub slots: Vec<usize>,
}

impl Prepared<'_> {
    fn missing(&self) -> impl Iterator<Item = (usize, usize)> {
        self.wants.missing.iter().copied().zip(self.slots.iter().copied())
    }
}

/// A segment whose new shards are written, and wait for [`Mender::finish`].
pub(super) struct Drafted<'a> {
    sealed: Sealed<'a>,
    before: Repair,
    pub drafts: Vec<Draft>,
}

pub(super) struct Mender {
    pool: Arc<Pool>,
    watcher: Arc<Watcher>,
    meta: Arc<Meta>,
    memory: Arc<Memory>,
    accounts: Arc<Accounts>,
    sealed: Arc<SealedSegments>,
    shard_writer: Arc<ShardWriter>,
    fs: Arc<Fs>,
    shutdown: Shutdown,
    assessor: Arc<Assessor>,
    room: Arc<Room>,
    mover: Arc<Mover>,
    ledger: Arc<Ledger>,
    /// The bytes that the running rebuild has asked of each disk.
    load: Mutex<BTreeMap<DiskId, u64>>,
    chooser: Chooser,
}

impl Mender {
    pub fn new(
        base: &Foundation,
        assessor: &Arc<Assessor>,
        room: &Arc<Room>,
        mover: &Arc<Mover>,
        ledger: &Arc<Ledger>,
    ) -> Arc<Mender> {
        Arc::new(Mender {
            pool: base.disks.pool.clone(),
            watcher: base.disks.watcher.clone(),
            meta: base.meta.clone(),
            memory: base.store.memory.clone(),
            accounts: base.store.accounts.clone(),
            sealed: base.store.sealed.clone(),
            shard_writer: base.store.shard_writer.clone(),
            fs: base.fs.clone(),
            shutdown: base.shutdown.clone(),
            assessor: assessor.clone(),
            room: room.clone(),
            mover: mover.clone(),
            ledger: ledger.clone(),
            load: Mutex::default(),
            chooser: Chooser::default(),
        })
    }

    /// Writes whatever the segment lacks, and updates its record of what is still wrong.
    pub fn mend(&self, id: SegmentId, reads: Reads, tally: &mut Tally) -> Result<()> {
        let Some(prepared) = self.prepare(&[id])?.pop() else { return Ok(()) };
        let drafted = self.begin(prepared, reads, tally)?;
        self.finish(drafted.into_iter().collect(), tally)
    }

    /// Chooses where the missing shards of these segments go. Those that change disks need a commit, and share one.
    pub fn prepare(&self, ids: &[SegmentId]) -> Result<Vec<Prepared<'_>>> {
        let mut all = Vec::new();
        for id in ids {
            let (sealed, before) = self.meta.read(|view| {
                Ok((self.sealed.open(view, *id)?, view.get(&repairs().number(id.0))?.unwrap_or_default()))
            })?;
            let Some(sealed) = sealed else { continue };
            let (wants, mut slots) = (self.assessor.wants(&sealed.segment, &before), Vec::new());
            for shard in &wants.missing {
                slots.push(self.room.destination(&sealed.segment, *shard, &slots));
            }
            all.push(Prepared { sealed, before, wants, slots });
        }
        let shards =
            all.iter().flat_map(|one| one.missing().map(|(shard, slot)| (&one.sealed.segment, shard, slot)));
        self.shard_writer.announce(shards)?;
        Ok(all)
    }

    /// Mends a segment, but leaves one that only lacks shards with drafts of them, so that many can share a sync.
    pub fn begin<'a>(
        &'a self,
        prepared: Prepared<'a>,
        reads: Reads,
        tally: &mut Tally,
    ) -> Result<Option<Drafted<'a>>> {
        let missing: Vec<_> = prepared.missing().collect();
        let Prepared { sealed, before, wants, .. } = prepared;
        let (id, disks) = (sealed.segment.id, (self.pool.changes(), self.pool.shortfall()));
        let mut memory = self.memory.lease();
        memory.resize(wants.shards() * sealed.segment.shard_bytes());
        let mut work =
            Work { mender: self, sealed, reads, memory, tally, doubted: before.suspects, lost: Vec::new() };
        let ready = work.gather(missing.into_iter());
        if work.doubted == 0 && ready.iter().all(|(.., contents)| contents.lost.is_empty()) {
            let Work { sealed, tally, memory, .. } = work;
            let (drafts, result) = self.shard_writer.draft(&sealed, ready);
            drop(memory);
            let drafted = Drafted { sealed, before, drafts };
            return match result {
                Ok(()) => Ok(Some(drafted)),
                Err(error) => self.finish(vec![drafted], tally).and(Err(error)),
            };
        }
        let mut result = work.put(ready);
        let mut checked = 0;
        // Rebuilding and checking can each find more damage.
        while let Some(shard) =
            (0..work.sealed.segment.places.len()).find(|shard| (work.doubted & !checked) >> shard & 1 == 1)
        {
            checked |= 1 << shard;
            if !wants.missing.contains(&shard) {
                result = result.and(work.check(shard));
            }
        }
        let Work { doubted, lost, sealed, memory, tally, .. } = work;
        drop((sealed, memory));
        if !lost.is_empty() && lost != before.lost {
            // Disks that have just dropped out together look like damage beyond repair, and must not be reported so.
            self.watcher.look_on_request();
            if disks != (self.pool.changes(), self.pool.shortfall()) {
                return Err(Error::Unavailable("a disk came or went during the repair".into()));
            }
            self.pool.check_readable()?;
        }
        self.conclude(id, &before, Repair { suspects: doubted, lost }, tally).and(result).map(|()| None)
    }

    pub fn finish(&self, batch: Vec<Drafted>, tally: &mut Tally) -> Result<()> {
        let drafts: Vec<_> = batch.iter().map(|drafted| (&drafted.sealed, &drafted.drafts[..])).collect();
        let published = self.shard_writer.publish(&drafts);
        for Drafted { sealed, before, drafts } in batch {
            self.condemn_leftovers(&sealed.segment)?;
            let segment = sealed.segment.clone();
            drop(sealed);
            self.conclude(segment.id, &before, Repair::default(), tally)?;
            tally.rebuilt_bytes +=
                if published.is_ok() { (drafts.len() * segment.shard_bytes()) as u64 } else { 0 };
        }
        published
    }

    /// `segment` is from before its shards were written.
    fn condemn_leftovers(&self, segment: &Segment) -> Result<()> {
        let membership = self.pool.membership();
        let mut unplaced = (0..segment.places.len()).filter(|shard| !is_placed(segment, *shard, &membership));
        unplaced.try_for_each(|shard| self.shard_writer.condemn_leftover(segment, shard))
    }

    /// Drops a record that asks for nothing any more, as a crash just after a repair leaves.
    pub fn forget_repair_if_whole(&self, segment: &Segment) -> Result<()> {
        let (mut txn, membership) = (self.meta.txn(), self.pool.membership());
        let whole = (0..segment.places.len()).all(|shard| is_placed(segment, shard, &membership));
        if whole && txn.get(&repairs().number(segment.id.0))? == Some(Repair::default()) {
            txn.delete(repairs().number(segment.id.0));
            txn.apply();
        }
        Ok(())
    }

    fn conclude(&self, id: SegmentId, before: &Repair, mut after: Repair, tally: &mut Tally) -> Result<()> {
        let mut txn = self.meta.txn();
        let Some(segment) = txn.get(&segments().number(id.0))? else { return Ok(()) };
        let (membership, now) = (self.pool.membership(), txn.get(&repairs().number(id.0))?);
        after.suspects |= now.as_ref().map_or(0, |now| now.suspects & !before.suspects);
        let whole = (0..segment.places.len()).all(|shard| is_placed(&segment, shard, &membership));
        match now {
            None if whole && after == Repair::default() => {}
            Some(_) if whole && after == Repair::default() => txn.delete(repairs().number(id.0)),
            Some(now) if now == after => {}
            _ => txn.put(repairs().number(id.0), &after),
        }
        txn.apply();
        self.ledger.note_mended();
        if after.lost.is_empty() {
            return Ok(());
        }
        let files = self.fs.files_in(id, &after.lost)?;
        if let Some(first) = files.first().filter(|_| after.lost != before.lost) {
            let message =
                format!("{} file(s) are damaged beyond repair, such as {}", files.len(), printable(first));
            self.pool.events.of_pool(Kind::DATA_LOST, message);
        }
        tally.name_damaged(files.iter().map(|path| printable(path)));
        if self.pool.stores_whole_segments() && self.accounts.unused_bytes() > segment.capacity_bytes() as u64
        {
            // What can still be read gets its full redundancy back in a new segment. If that fails,
            // it is no worse off, and other segments are waiting.
            let moved = self.mover.rescue(id, &after.lost, &|_| self.shutdown.proceed());
            let _ = moved.inspect_err(|error| log::warn!("{error}"));
        }
        Ok(())
    }

    /// Forgets what was learnt of the disks in an earlier rebuild.
    pub fn start_afresh(&self) {
        self.chooser.forget();
        self.room.forget_turns();
        self.load.lock().clear();
    }

    /// How much this rebuild has asked of a disk.
    fn load_on(&self, disk: DiskId) -> u64 {
        self.load.lock().get(&disk).copied().unwrap_or(0)
    }

    fn add_load(&self, segment: &Segment, plan: &Plan) {
        let mut load = self.load.lock();
        for input in plan.inputs() {
            *load.entry(segment.places[input.shard].holder).or_default() += u64::from(segment.row_bytes);
        }
    }
}

struct Work<'a, 't> {
    mender: &'a Mender,
    sealed: Sealed<'a>,
    reads: Reads,
    memory: Lease<'a>,
    tally: &'t mut Tally,
    /// A bit for each shard that is or may be damaged.
    doubted: u32,
    lost: Vec<Piece>,
}

impl Work<'_, '_> {
    /// Adds the contents to each shard and its slot.
    fn gather(&mut self, missing: impl Iterator<Item = (usize, usize)>) -> Vec<(usize, usize, Contents)> {
        let (mut ready, mut absent) = (Vec::new(), Vec::new());
        for (shard, slot) in missing {
            match self.sealed.inspect(shard, &mut self.tally.traffic) {
                Some(own) => ready.push((shard, slot, self.sealed.salvage(shard, Some(own)))),
                None => absent.push((shard, slot)),
            }
        }
        absent.sort_unstable();
        let shards: Vec<usize> = absent.iter().map(|(shard, _)| *shard).collect();
        let computed = self.compute(&shards);
        ready.extend(
            absent.into_iter().zip(computed).map(|((shard, slot), contents)| (shard, slot, contents)),
        );
        ready
    }

    /// The contents of shards that no disk has.
    fn compute(&mut self, lost: &[usize]) -> Vec<Contents> {
        assert!(lost.is_sorted(), "a plan gives its shards in ascending order");
        let (segment, before_bytes) = (&self.sealed.segment, self.tally.traffic.bytes());
        let mut computed = lost.is_empty().then(Vec::new);
        while computed.is_none() {
            let is_sound = |shard: &usize| {
                !lost.contains(shard)
                    && self.doubted >> shard & 1 == 0
                    && self.sealed.holder(*shard).is_some()
            };
            let mut helpers: Vec<usize> = (0..segment.places.len()).filter(is_sound).collect();
            // A decode takes the first k: those that have given least so far, and slow ones last.
            helpers.sort_by_key(|shard| {
                let disk = self.sealed.holder(*shard);
                (disk.is_none_or(|disk| disk.is_slow()), self.mender.load_on(segment.places[*shard].holder))
            });
            let Some(plan) = self.mender.chooser.plan(self.reads, &self.sealed, lost, &helpers) else {
                break;
            };
            self.mender.add_load(segment, &plan);
            let [input_bytes, output_bytes] =
                [plan.inputs(), plan.outputs()].map(|rows| rows.len() * segment.row_bytes as usize);
            let memory_bytes = self.memory.fit(input_bytes, output_bytes);
            let result = self.sealed.compute(&plan, memory_bytes, true, &mut self.tally.traffic);
            self.memory.resize(output_bytes);
            match result {
                Ok(shards) => computed = Some(shards),
                Err(faulty) => faulty.iter().for_each(|shard| self.doubted |= 1 << shard),
            }
        }
        if segment.short {
            self.tally.short_bytes += self.tally.traffic.bytes() - before_bytes;
        }
        self.tally.conventional_bytes += if lost.is_empty() { 0 } else { segment.capacity_bytes() as u64 };
        computed.unwrap_or_else(|| lost.iter().map(|shard| self.sealed.salvage(*shard, None)).collect())
    }

    /// Reads a shard that is in its place, and writes it again if any of it is damaged.
    fn check(&mut self, shard: usize) -> Result<()> {
        let slot = usize::from(self.sealed.segment.places[shard].slot);
        let is_writable = self
            .mender
            .pool
            .writer(slot)
            .is_some_and(|disk| disk.id == self.sealed.segment.places[shard].holder);
        if !is_writable {
            return Ok(());
        }
        if self.sealed.is_absent(shard) {
            // There is nothing to read, and the disk has returned nothing wrong.
            let contents = self.compute(&[shard]).remove(0);
            let blocks = (self.sealed.segment.shard_bytes() / BLOCK_BYTES) as u64;
            return self.put_again(shard, slot, contents, blocks);
        }
        let Some(own) = self.sealed.inspect(shard, &mut self.tally.traffic) else { return Ok(()) };
        let bad_blocks = own.bad_blocks;
        if bad_blocks == 0 {
            self.doubted &= !(1 << shard);
            return Ok(());
        }
        self.sealed
            .holder(shard)
            .iter()
            .filter(|_| !own.timed_out)
            .for_each(|disk| disk.note_bad_blocks(bad_blocks));
        let contents = match own.is_unreadable() {
            true => self.compute(&[shard]).remove(0),
            false => self.sealed.salvage(shard, Some(own)),
        };
        self.put_again(shard, slot, contents, bad_blocks)
    }

    fn put_again(&mut self, shard: usize, slot: usize, contents: Contents, bad_blocks: u64) -> Result<()> {
        self.put(vec![(shard, slot, contents)])?;
        self.tally.blocks_repaired += if self.doubted >> shard & 1 == 0 { bad_blocks } else { 0 };
        Ok(())
    }

    fn put(&mut self, mut shards: Vec<(usize, usize, Contents)>) -> Result<()> {
        let all_present = self.mender.pool.shortfall().0 == 0;
        let mut whole = 0;
        shards.retain(|(shard, _, contents)| {
            if contents.lost.is_empty() {
                whole |= 1 << shard;
                return true;
            }
            self.lost.extend(self.sealed.lost_pieces(*shard, contents));
            self.doubted |= 1 << shard;
            // What could not be read today may be read tomorrow, so a shard with gaps never takes
            // the place of one that exists, nor of one that may come back.
            all_present && self.sealed.holder(*shard).is_none() && !contents.is_all_lost()
        });
        let bytes = (shards.len() * self.sealed.segment.shard_bytes()) as u64;
        let stored = self.mender.shard_writer.put(&self.sealed, shards);
        self.mender.condemn_leftovers(&self.sealed.segment).and(stored)?;
        self.doubted &= !whole;
        self.tally.rebuilt_bytes += bytes;
        Ok(())
    }
}
