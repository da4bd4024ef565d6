//! Making one segment whole: deciding which shards to write where, and getting their contents.
//!
//! The cheapest way is tried first: a copy from a disk that still has the shard, then the code's
//! minimal repair, then a decode around bad helpers, and last a salvage block by block.

use std::sync::atomic::Ordering::SeqCst;

use super::rebuild::Reads;
use super::repair::Tally;
use super::{Kind, Volume, printable};
use crate::disk::BLOCK_BYTES;
use crate::error::Result;
use crate::meta::Read;
use crate::pool::Membership;
use crate::store::{Contents, Lease, Piece, Repair, Sealed, Segment, SegmentId, repairs, segments};

/// What a segment lacks.
pub(super) struct Wants {
    /// Shards that can be written now: to their slots, or away from a slot that is being emptied.
    pub missing: Vec<usize>,
    /// Shards that are in place and can be rewritten, but must be checked.
    pub suspects: Vec<usize>,
    /// How many shards cannot be relied on at present.
    pub danger: usize,
}

impl Wants {
    pub(super) fn shards(&self) -> usize {
        self.missing.len() + self.suspects.len()
    }
}

/// Whether the disk that is in a shard's slot has the shard.
fn is_placed(segment: &Segment, shard: usize, membership: &Membership) -> bool {
    let place = segment.places[shard];
    place.holder.0 != 0
        && membership.slots.get(usize::from(place.slot)).is_some_and(|slot| slot.disk == place.holder)
}

impl Volume {
    pub(super) fn wants(&self, segment: &Segment, repair: &Repair) -> Wants {
        let membership = self.pool.membership();
        let mut wants = Wants { missing: Vec::new(), suspects: Vec::new(), danger: 0 };
        let movers = self.movers(segment, &membership);
        for (shard, place) in segment.places.iter().enumerate() {
            let (slot, suspect) = (usize::from(place.slot), repair.suspects >> shard & 1 == 1);
            let (placed, writable) =
                (is_placed(segment, shard, &membership), self.pool.writer(slot).is_some());
            wants.danger += usize::from(suspect || self.pool.reader(place.holder).is_none());
            if movers.contains(&shard) || writable && !placed {
                wants.missing.push(shard);
            } else if writable && suspect {
                wants.suspects.push(shard);
            }
        }
        // Those that must move have the first choice of the other disks.
        wants.missing.sort_by_key(|shard| (!movers.contains(shard), movers.iter().position(|m| m == shard)));
        wants
    }

    /// The shards on disks that are leaving, as many as there are disks to take them. Those of absent disks come
    /// first. The rest wait, and do not hold up the segment's other repairs.
    fn movers(&self, segment: &Segment, membership: &Membership) -> Vec<usize> {
        let slot = |shard: &usize| usize::from(segment.places[*shard].slot);
        let is_leaving = |shard: &usize| membership.slots.get(slot(shard)).is_some_and(|slot| slot.draining);
        let mut movers: Vec<usize> = (0..segment.places.len()).filter(is_leaving).collect();
        if !movers.is_empty() {
            movers.sort_by_key(|shard| self.pool.writer(slot(shard)).is_some());
            movers.truncate(self.slots_outside(segment).len());
        }
        movers
    }

    /// Writes whatever the segment lacks, and updates its record of what is still wrong.
    pub(super) fn mend(&self, id: SegmentId, reads: Reads, tally: &mut Tally) -> Result<()> {
        let view = self.meta.view();
        let Some(sealed) = self.store.sealed.open(&view, id)? else { return Ok(()) };
        let before = view.get(&repairs().number(id.0))?.unwrap_or_default();
        drop(view);
        let wants = self.wants(&sealed.segment, &before);
        let mut memory = self.store.memory.lease();
        memory.resize(wants.shards() * sealed.segment.shard_bytes());
        let mut work =
            Work { volume: self, sealed, reads, memory, tally, doubted: before.suspects, lost: Vec::new() };
        let mut result = work.rebuild(&wants.missing);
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
        self.conclude(id, &before, Repair { suspects: doubted, lost }, tally).and(result)
    }

    /// Drops a record that asks for nothing any more, as a crash just after a repair leaves.
    pub(super) fn forget_repair_if_whole(&self, segment: &Segment) -> Result<()> {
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
        self.mended.fetch_add(1, SeqCst);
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
        if self.pool.has_every_staying_disk()
            && self.store.accounts.unused_bytes() > segment.capacity_bytes() as u64
        {
            // What can still be read gets its full redundancy back in a new segment. If that fails,
            // it is no worse off, and other segments are waiting.
            let moved = self.fs.copy_out(&mut self.compacting.lock(), id, &after.lost, &|_| self.proceed());
            let _ = self.finish_moves(moved).inspect_err(|error| log::warn!("{error}"));
        }
        Ok(())
    }
}

struct Work<'a> {
    volume: &'a Volume,
    sealed: Sealed<'a>,
    reads: Reads,
    memory: Lease<'a>,
    tally: &'a mut Tally,
    /// A bit for each shard that is or may be damaged.
    doubted: u32,
    lost: Vec<Piece>,
}

impl Work<'_> {
    fn rebuild(&mut self, missing: &[usize]) -> Result<()> {
        let (mut ready, mut absent, mut taken) = (Vec::new(), Vec::new(), Vec::new());
        for shard in missing.iter().copied() {
            let slot = self.volume.destination(&self.sealed.segment, shard, &taken);
            taken.push(slot);
            match self.sealed.inspect(shard, &mut self.tally.traffic) {
                Some(own) => ready.push((shard, slot, self.sealed.salvage(shard, Some(own)))),
                None => absent.push((shard, slot)),
            }
        }
        let shards: Vec<usize> = absent.iter().map(|(shard, _)| *shard).collect();
        let computed = self.compute(&shards);
        ready.extend(
            absent.into_iter().zip(computed).map(|((shard, slot), contents)| (shard, slot, contents)),
        );
        self.put(ready)
    }

    /// The contents of shards that no disk has.
    fn compute(&mut self, lost: &[usize]) -> Vec<Contents> {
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
                (disk.is_none_or(|disk| disk.is_slow()), self.volume.load_on(segment.places[*shard].holder))
            });
            let plan = match self.reads {
                Reads::Minimal => self.sealed.code().repair(lost, &helpers),
                Reads::Sequential => self.sealed.code().decode(lost, &helpers),
            };
            let Ok(plan) = plan else { break };
            self.volume.add_load(segment, &plan);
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
            .volume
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
        let all_present = self.volume.pool.shortfall().0 == 0;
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
        let is_unplaced =
            |shard: &usize| !is_placed(&self.sealed.segment, *shard, &self.volume.pool.membership());
        let unplaced: Vec<usize> = shards.iter().map(|(shard, ..)| *shard).filter(is_unplaced).collect();
        let stored = self.volume.store.shard_writer.put(&self.sealed, shards);
        unplaced
            .into_iter()
            .try_for_each(|shard| {
                self.volume.store.shard_writer.condemn_leftover(&self.sealed.segment, shard)
            })
            .and(stored)?;
        self.doubted &= !whole;
        self.tally.rebuilt_bytes += bytes;
        Ok(())
    }
}
