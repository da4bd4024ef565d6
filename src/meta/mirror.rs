//! Making replicas alike: one routine checks them, mends them, catches a stale one up, and fills a new one.
//!
//! Invariants:
//! - No copy is emptied to be made again, and none is deleted until all r + 1 replicas are there and checked.
//! - Commits and checkpoints go on throughout. Commits wait only while the labels change.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::compare::{Comparison, Mirrored};
use super::pages::{self, INDEX, Root};
use super::scheme::PAGE_BYTES;
use super::targets::{Lesson, is_among};
use super::{Meta, journal};
use crate::disk::{Caching, Io, two_copies};
use crate::error::{Error, Result};
use crate::pool::{DiskId, META_DIR, Member, Standing, choose_replicas, write_all};

/// How many groups are checked for a replica that was only away. In tests it is few, so that their indexes count as large.
const SAMPLED_GROUPS: u64 = if cfg!(test) { 2 } else { 32 };

/// What must stay free on a metadata disk, for a small index and for a large one.
const MARGIN_BYTES: std::ops::Range<u64> = 8 << 20..256 << 20;

/// What a disk that is no replica is thought to have of the index.
#[derive(Default)]
pub(super) struct Held {
    /// That of its own root, if it was a replica once.
    generation: Option<u64>,
    /// By group, the checksum of the version that it has.
    groups: BTreeMap<u64, u64>,
}

/// It outlasts an interruption, so that a copy goes on where it was.
pub(super) type Holdings = BTreeMap<DiskId, Held>;

/// Counts of the reasons to compare the replicas.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Doubts {
    damage: u64,
    /// For these a sample will do, unless it shows damage.
    returns: u64,
}

/// One pass over the metadata.
struct Round {
    /// The replicas to check. Without any, the pass skips what the new disks are thought to have.
    old: Vec<Arc<Member>>,
    new: Vec<Arc<Member>>,
    /// The disks that should be the replicas in the end.
    wanted: Vec<Arc<Member>>,
    /// It checks one group in this many, and the last.
    stride: u64,
}

/// Puts back any file that is missing, so that its contents can be mended.
pub(super) fn restore_files(io: &Io) -> std::io::Result<()> {
    io.close_files();
    journal::FILES.iter().chain([&INDEX]).try_for_each(|name| io.create(name))?;
    journal::lay_out(io)?;
    io.sync_dir(META_DIR)
}

fn discard(io: &Io) -> std::io::Result<()> {
    let roots = two_copies::names(pages::ROOT);
    roots.iter().map(String::as_str).chain([INDEX]).chain(journal::FILES).try_for_each(|name| io.remove(name))
}

/// Call it once the blocks are written again. A disk that failed at that had left, rather than returned wrong data.
fn count_damage(disk: &Member, blocks: u64, tally: &mut Mirrored) {
    if !disk.has_failed() {
        disk.note_bad_blocks(blocks);
        tally.blocks_repaired += blocks;
    }
}

impl Meta {
    /// Whether a replica is missing, superfluous, or may be damaged.
    pub(crate) fn needs_mirroring(&self) -> bool {
        let (wanted, replicas) = (self.wanted_replicas(&Holdings::new()), self.pool.replicas());
        *self.dispelled.lock() != self.doubts()
            || replicas.len() != wanted.len()
            || wanted.iter().any(|disk| !is_among(&replicas, disk))
    }

    /// A disk that came back may be an older copy of itself, though its label is current.
    fn doubts(&self) -> Doubts {
        let returns = self.pool.replica_returns() + self.taken_at_their_word.load(SeqCst);
        Doubts { damage: self.index.pages.doubts.load(SeqCst), returns }
    }

    /// The disks that should hold the metadata: metadata disks with room, those that do, those that have most of it,
    /// then the largest.
    fn wanted_replicas(&self, holdings: &Holdings) -> Vec<Arc<Member>> {
        let (all, membership) = (self.pool.writers(), self.pool.membership());
        let mut disks = all.clone();
        disks.retain(|(_, member)| !member.is_bucket());
        disks.sort_by_cached_key(|(slot, member)| {
            let (slot, space) = (&membership.slots[*slot], member.space());
            let held = holdings.get(&member.id).map(|held| (held.generation, held.groups.len()));
            let has_room = space.free_bytes > self.index_bytes();
            let choice = match slot.holds_shards() {
                false if self.suits_metadata_disk(member.sure_room_bytes(&all), slot.replica) => 0,
                true if slot.replica || held.is_some() || has_room => 1,
                false if slot.replica => 2,
                _ => 3,
            };
            (slot.draining, choice, !slot.replica, Reverse((held, has_room, space.total_bytes)))
        });
        // A disk that is leaving must not keep its role for standing apart.
        let staying = disks.iter().filter(|(slot, _)| !membership.slots[*slot].draining).count();
        disks.truncate(staying.max(membership.wanted_replicas()));
        let with_footing = |(slot, member): (usize, Arc<Member>)| {
            (member.clone(), member.footing.clone(), !membership.slots[slot].holds_shards())
        };
        choose_replicas(disks.into_iter().map(with_footing).collect(), membership.wanted_replicas())
    }

    /// It takes more room to get the role than to keep it, so that the role does not go back and forth.
    fn suits_metadata_disk(&self, room_bytes: u64, is_replica: bool) -> bool {
        let index_bytes = self.index_bytes();
        let margin_bytes = (index_bytes / 16).clamp(MARGIN_BYTES.start, MARGIN_BYTES.end);
        room_bytes >= if is_replica { margin_bytes } else { index_bytes + index_bytes / 4 + 2 * margin_bytes }
    }

    /// Whether changes may be refused until a replica has moved.
    pub(crate) fn has_full_metadata_disk(&self) -> bool {
        let (all, membership) = (self.pool.writers(), self.pool.membership());
        all.iter().any(|(slot, member)| {
            let slot = &membership.slots[*slot];
            slot.replica
                && !slot.holds_shards()
                && !self.suits_metadata_disk(member.sure_room_bytes(&all), true)
        })
    }

    /// Checks every replica, mends what differs, and moves the role to the disks that should have it.
    /// `proceed` may stop it between groups of pages.
    pub(crate) fn mirror(&self, proceed: &dyn Fn() -> Result<()>) -> Result<Mirrored> {
        self.mirror_with(&mut self.holdings.lock(), false, proceed)
    }

    /// The same, unless another thread has done it by the time that it is this one's turn.
    pub(crate) fn mirror_if_needed(&self, proceed: &dyn Fn() -> Result<()>) -> Result<Mirrored> {
        let holdings = &mut self.holdings.lock();
        if self.needs_mirroring() {
            self.mirror_with(holdings, true, proceed)
        } else {
            Ok(Mirrored::default())
        }
    }

    fn mirror_with(
        &self,
        holdings: &mut Holdings,
        may_sample: bool,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<Mirrored> {
        let mut tally = Mirrored::default();
        loop {
            proceed()?;
            self.epochs.settle()?;
            self.index.pages.confirm_root()?;
            let mut round = self.plan(holdings);
            // A replica that is taken at its word is yet to be checked.
            self.taken_at_their_word.fetch_add(round.old.is_empty().into(), SeqCst);
            let doubts = self.doubts();
            let is_settled = round.new.is_empty() && round.old.len() == round.wanted.len();
            if may_sample
                && is_settled
                && self.were_only_briefly_away()
                && doubts.damage == self.dispelled.lock().damage
            {
                round.stride = self.index.pages.groups().div_ceil(SAMPLED_GROUPS).max(1);
            }
            let repaired_before = tally.blocks_repaired;
            match self.run(&round, holdings, &mut tally, proceed) {
                Ok(_) if round.stride > 1 && tally.blocks_repaired > repaired_before => {
                    self.index.pages.doubt()
                }
                Ok(true) if !round.old.is_empty() && round.old.iter().all(|disk| !disk.has_failed()) => {
                    *self.dispelled.lock() = doubts;
                    return self.discard_unmarked_copies(holdings).map(|()| tally);
                }
                Ok(_) => {}
                Err(Error::Stopped) => return Err(Error::Stopped),
                Err(error) => {
                    self.index.pages.doubt();
                    return Err(error);
                }
            }
        }
    }

    fn were_only_briefly_away(&self) -> bool {
        let membership = self.pool.membership();
        let mut behind =
            membership.occupied().filter(|(_, slot)| slot.replica && slot.standing != Standing::Current);
        behind.all(|(number, _)| self.pool.lacks_only_what_it_missed(number))
    }

    /// Disks that lack little go first and alone, since the pool has too few replicas until then.
    fn plan(&self, holdings: &mut Holdings) -> Round {
        let old = self.pool.replicas();
        holdings.retain(|disk, _| old.iter().all(|replica| replica.id != *disk));
        if self.wanted_replicas(holdings).iter().any(|disk| !is_among(&old, disk)) {
            self.find_stale_copies(holdings);
        }
        let wanted = self.wanted_replicas(holdings);
        let mut new: Vec<_> = wanted.iter().filter(|disk| !is_among(&old, disk)).cloned().collect();
        let head_start = |disk: &Arc<Member>| holdings.get(&disk.id).map(|held| held.generation.is_some());
        let best = new.iter().map(head_start).max().flatten();
        new.retain(|disk| head_start(disk) == best);
        Round { old: if best.is_some() { Vec::new() } else { old }, new, wanted, stride: 1 }
    }

    /// A root was written only after its pages, so it says what its disk has.
    fn find_stale_copies(&self, holdings: &mut Holdings) {
        let (disks, membership) = (self.pool.writers(), self.pool.membership());
        let disks = disks
            .into_iter()
            .filter(|(slot, _)| !membership.slots[*slot].replica && !membership.slots[*slot].suspect);
        let disks: Vec<_> = disks.map(|(_, disk)| disk).collect();
        for (disk, (root, _)) in disks.iter().zip(pages::read_roots(&self.pool, &disks, Caching::Cached)) {
            let has_pages = |root: &Root| {
                let last = root.groups.iter().rposition(|entry| entry.sum != 0).unwrap_or(0) as u64;
                disk.read(|io| io.len(INDEX))
                    .wait()
                    .is_ok_and(|len| len > self.index.pages.scheme.sums_offset(last, false))
            };
            let Some(root) = root.filter(has_pages) else { continue };
            let held = holdings.entry(disk.id).or_default();
            held.generation = Some(root.generation);
            for (group, entry) in (0..).zip(&root.groups) {
                held.groups.entry(group).or_insert(entry.sum);
            }
        }
    }

    /// Says whether it got to the end. It gives up if other disks may now be the better choice.
    fn run(
        &self,
        round: &Round,
        holdings: &mut Holdings,
        tally: &mut Mirrored,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<bool> {
        let (pages, changes) = (&*self.index.pages, self.pool.changes());
        let disks = [&round.old[..], &round.new].concat();
        write_all(&disks, restore_files)?;
        let lesson = pages.targets.teach(&round.new);
        let mut comparison = Comparison { pages, tally, unmatched: BTreeSet::new() };
        for group in (0..).take_while(|group| *group < pages.groups()) {
            if group % round.stride != 0 && group + 1 < pages.groups() {
                continue;
            }
            proceed()
                .and_then(|()| self.pool.check_quorum())
                .and_then(|()| lesson.check_attended(&round.new))?;
            if !round.new.is_empty() && changes != self.pool.changes()
                || disks.iter().any(|disk| disk.has_failed())
            {
                return Ok(false);
            }
            let expected = pages.expected(&pages.take_turn(), group)?;
            let has_it = |disk: &Arc<Member>| {
                let held = holdings.get(&disk.id).and_then(|held| held.groups.get(&group));
                round.old.is_empty() && !expected.is_changing && held == Some(&expected.version)
            };
            let due: Vec<_> = disks.iter().filter(|disk| !has_it(disk)).cloned().collect();
            let is_blank = expected.sums.iter().all(|sum| *sum == 0);
            if !due.is_empty() && !is_blank && comparison.mend_group(group, &expected.sums, &due)? {
                for disk in round.new.iter().filter(|disk| !disk.has_failed()) {
                    holdings.entry(disk.id).or_default().groups.insert(group, expected.version);
                }
            }
        }
        if !comparison.unmatched.is_empty() {
            // A checkpoint that a crash cut short leaves free pages that match nothing. Only a walk
            // tells those from pages that are lost, or that a passing error has kept from a copy.
            self.index.check_unused(comparison.unmatched, proceed)?;
        }
        self.mirror_journal(round, &lesson, tally)?;
        self.mirror_root(round, tally)?;
        self.epochs.settle()?;
        lesson.finish(&round.new, || self.promote(round)).map(|()| true)
    }

    fn mirror_root(&self, round: &Round, tally: &mut Mirrored) -> Result<()> {
        let pages = &self.index.pages;
        let turn = pages.take_turn();
        let (root, is_sure) = (pages.root(), pages.is_root_confirmed());
        let found = round.old.iter().zip(pages::read_roots(&self.pool, &round.old, Caching::Direct));
        let differing = found.filter(|(_, (found, whole))| found.as_ref() != Some(&*root) || !whole);
        let differing: Vec<_> = differing.map(|(disk, _)| disk.clone()).collect();
        let due = round.new.iter().chain(&differing).filter(|disk| !disk.has_failed());
        write_all(&due.cloned().collect::<Vec<_>>(), pages.root_writer(&turn))?;
        differing.iter().for_each(|disk| count_damage(disk, is_sure.into(), tally));
        Ok(())
    }

    fn mirror_journal(&self, round: &Round, lesson: &Lesson, tally: &mut Mirrored) -> Result<()> {
        let _files_stay = self.switching.lock();
        let start = self.checkpoint_position()?;
        let journal = self.journal.lock();
        let end = journal.end();
        lesson.widen();
        drop(journal);
        // Only replicas are believed. A stale disk may hold a record that was never acknowledged.
        let replicas = self.pool.replicas();
        let replay = journal::replay(&self.pool, &replicas, start, Some(end))?;
        if !replay.ends_at(end) {
            self.pool.check_quorum()?;
            // Memory still has what the disks have lost, and a checkpoint will store it again.
            self.journal_damaged.store(true, SeqCst);
            return Err(Error::Damaged(
                "a record of the journal is damaged on every disk that holds it".into(),
            ));
        }
        tally.bytes_read += replay.records.len_bytes() * replicas.len() as u64;
        for disk in round.old.iter().filter(|disk| !disk.has_failed()) {
            count_damage(disk, replay.records.restore(disk)? / PAGE_BYTES, tally);
        }
        round.new.iter().filter(|disk| !disk.has_failed()).try_for_each(|disk| replay.records.copy_to(disk))
    }

    /// Marks the new replicas. Those that are not wanted lose the role only if all that are have been checked.
    fn promote(&self, round: &Round) -> Result<()> {
        let is_superfluous = |disk: &Arc<Member>| !is_among(&round.wanted, disk);
        if round.new.is_empty() && !round.old.iter().any(is_superfluous) {
            return Ok(());
        }
        self.epochs.change(|membership| {
            // A disk that failed and returned meanwhile is another member, and has missed writes.
            let is_whole = round.wanted.iter().all(|disk| !disk.has_failed());
            for slot in &mut membership.slots {
                slot.replica |= round.new.iter().any(|disk| disk.id == slot.disk && !disk.has_failed());
                slot.replica &=
                    !(is_whole && round.old.iter().any(|disk| disk.id == slot.disk && is_superfluous(disk)));
            }
        })
    }

    /// Deletes the metadata from disks that the labels say are no replicas, unless it may yet be of use.
    pub(crate) fn discard_former_replicas(&self) -> Result<()> {
        self.holdings.try_lock().map_or(Ok(()), |mut holdings| self.discard_unmarked_copies(&mut holdings))
    }

    fn discard_unmarked_copies(&self, holdings: &mut Holdings) -> Result<()> {
        self.epochs.settle()?;
        let (disks, membership) = (self.pool.writers(), self.pool.membership());
        if self.needs_mirroring() {
            return Ok(());
        }
        holdings.clear();
        let former = disks.into_iter().filter(|(slot, _)| !membership.slots[*slot].replica);
        write_all(&former.map(|(_, member)| member).collect::<Vec<_>>(), discard)
    }
}
