//! How much deleting each snapshot would free: the bytes that no other snapshot and no live file refers to.
//!
//! It is counted when asked for, from the extents in the layers. A count that was kept up to date would cost every write.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use rangemap::RangeSet;

use super::heir::{Heir, Heirs};
use super::layer;
use crate::error::Result;
use crate::fs::Fs;
use crate::fs::encoding::Extent;
use crate::fs::extent::Mapped;
use crate::fs::node::{self, Inode, Part, SnapshotId};
use crate::meta::{Key, Read, Suffix, Table};
use crate::store::{Piece, SegmentId, usage};
use crate::wire::{Raw, Wire};

/// For each hold of the metadata's lock.
const STEP_KEYS: usize = 256;
/// More of them are left to another pass.
const MOST_CLAIMS: usize = if cfg!(test) { 8 } else { 1 << 20 };

/// A reference that goes with one snapshot, or with `None` as soon as the deletions under way are done.
type Claim = (Piece, Option<SnapshotId>);

/// With whether its segment has shared ranges.
type MarkedClaim = (Claim, bool);

type Sizes = HashMap<SnapshotId, u64>;

/// The snapshot that reads a shadow's extents, and the one before it that may too.
fn readers(view: &impl Read, shadow: Inode) -> Result<[Option<Heir>; 2]> {
    let layer = shadow.snapshot().unwrap_or_default();
    let last = Heirs::of_layer(view, shadow, layer)?.of_contents;
    let before = last.as_ref().map(|last| Heirs::find(view, shadow, last.id)).transpose()?;
    Ok([last, before.and_then(|heirs| heirs.of_contents)])
}

/// Adds the parts of a kept extent that at most one snapshot reads. A frame is read if any part of it is.
fn claim(view: &impl Read, readers: &[Option<Heir>; 2], mapped: Mapped, into: &mut Vec<Claim>) -> Result<()> {
    let (mut left, whole) = (RangeSet::from([mapped.range()]), mapped.extent.piece);
    let stored = |ranges: &RangeSet<u64>| -> RangeSet<u32> {
        mapped
            .parts_in(ranges)
            .map(|part| part.extent.piece)
            .map(|piece| piece.offset_bytes..piece.end_bytes())
            .collect()
    };
    for (reader, claimant) in readers.iter().zip([None, readers[0].as_ref().map(|heir| heir.id)]) {
        let read = reader.as_ref().map_or(Ok(RangeSet::new()), |heir| heir.reads(view, left.clone()))?;
        let mut unread = stored(&left);
        stored(&read).into_iter().for_each(|range| unread.remove(range));
        let piece =
            |range: Range<u32>| Piece { offset_bytes: range.start, len_bytes: range.len() as u32, ..whole };
        into.extend(unread.into_iter().map(|range| (piece(range), claimant)));
        left = read;
    }
    Ok(())
}

/// The claims of the next keys, and the key to go on from.
fn step(view: &impl Read, from: &Suffix) -> Result<(Vec<MarkedClaim>, Option<Suffix>)> {
    let found = view.scan(layer::contents(SnapshotId(1)).starting_from(from).below(u64::MAX), STEP_KEYS)?;
    let extent = |(suffix, value): &(Suffix, Raw)| {
        let key = Key::<Raw>::new(Table::Inode).bytes(&suffix.0);
        let extent = Extent::from_bytes(&value.0).filter(|_| node::part_of(&key) == Some(Part::Extent))?;
        Some((Inode(suffix.number(0)), Mapped { offset_bytes: node::number_in_part(&key), extent }))
    };
    let (extents, mut claims) = (Vec::from_iter(found.iter().filter_map(extent)), Vec::new());
    for of_file in extents.chunk_by(|a, b| a.0 == b.0) {
        let readers = readers(view, of_file[0].0)?;
        of_file.iter().try_for_each(|(_, mapped)| claim(view, &readers, *mapped, &mut claims))?;
    }
    let mut marked = Vec::new();
    for in_segment in claims.chunk_by(|a, b| a.0.segment == b.0.segment) {
        let is_shared = view.get(&usage::live(in_segment[0].0.segment))?.is_some_and(|live| live.shared);
        marked.extend(in_segment.iter().map(|claim| (*claim, is_shared)));
    }
    Ok((marked, found.get(STEP_KEYS - 1).map(|(last, _)| Suffix([&last.0[..], &[0]].concat()))))
}

/// Counts the bytes of a segment all of whose references go with one snapshot. `shared` has those beyond the first.
fn count_shared(claims: &[Claim], shared: &[(Piece, u64)], sizes: &mut Sizes) {
    let edges = |piece: Piece, claimant: Option<SnapshotId>, count: i64| {
        [(piece.offset_bytes, claimant, count), (piece.end_bytes(), claimant, -count)]
    };
    let claimed = claims.iter().flat_map(|(piece, claimant)| edges(*piece, *claimant, 1));
    let extra = shared.iter().flat_map(|(piece, extra)| edges(*piece, None, -(*extra as i64)));
    let mut edges: Vec<_> = claimed.chain(extra).collect();
    edges.sort_unstable_by_key(|(at, ..)| *at);
    let (mut claimants, mut surplus, mut from) = (BTreeMap::<SnapshotId, i64>::new(), 0, 0);
    for (at, claimant, count) in edges {
        if let (1, 1, Some(only)) = (surplus, claimants.len(), claimants.keys().next()) {
            *sizes.entry(*only).or_default() += u64::from(at - from);
        }
        (surplus, from) = (surplus + count, at);
        if let Some(claimant) = claimant {
            *claimants.entry(claimant).or_default() += count;
            claimants.retain(|_, count| *count != 0);
        }
    }
}

impl Fs {
    /// A snapshot that would free nothing is left out.
    pub(crate) fn snapshot_sizes(&self, proceed: &dyn Fn() -> Result<()>) -> Result<Sizes> {
        let (mut sizes, mut first) = (Sizes::new(), Some(SegmentId(0)));
        while let Some(from) = first {
            first = self.count_segments_from(from, &mut sizes, proceed)?;
        }
        Ok(sizes)
    }

    /// One pass over the layers. Returns the first segment that it had no memory for.
    fn count_segments_from(
        &self,
        first: SegmentId,
        sizes: &mut Sizes,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<Option<SegmentId>> {
        let (mut claims, mut until, mut most) = (Vec::<Claim>::new(), None, MOST_CLAIMS);
        let mut next = Some(Suffix(Inode::FIRST_SHADOW.0.to_be_bytes().into()));
        while let Some(from) = next {
            proceed()?;
            let found;
            (found, next) = self.keys.read(|view| step(view.raw(), &from))?;
            for (claim @ (piece, claimant), is_shared) in found {
                match claimant {
                    _ if is_shared
                        && piece.segment >= first
                        && until.is_none_or(|until| piece.segment < until) =>
                    {
                        claims.push(claim)
                    }
                    Some(claimant) if !is_shared && first.0 == 0 => {
                        *sizes.entry(claimant).or_default() += u64::from(piece.len_bytes)
                    }
                    _ => {}
                }
            }
            if claims.len() > most {
                claims.sort_unstable_by_key(|(piece, _)| piece.segment);
                let cut = claims[claims.len() / 2].0.segment.max(SegmentId(claims[0].0.segment.0 + 1));
                claims.retain(|(piece, _)| piece.segment < cut);
                (until, most) = (Some(cut), MOST_CLAIMS.max(2 * claims.len()));
            }
        }
        claims.sort_unstable_by_key(|(piece, _)| piece.segment);
        for in_segment in claims.chunk_by(|a, b| a.0.segment == b.0.segment) {
            let shared = self.keys.read(|view| usage::shared_ranges(view.raw(), in_segment[0].0.segment))?;
            count_shared(in_segment, &shared, sizes);
        }
        Ok(until)
    }
}
