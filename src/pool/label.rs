//! What each disk records about itself and its pool.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::compression::Compression;
use crate::code::{Base, CodeSpec, Diagonal, Outer};
use crate::crypto::{Cipher, Keyring, Subject};
use crate::disk::is_bucket;
use crate::disk::two_copies::Version;
use crate::wire::{Wire, stored};

const FORMAT: u32 = 1;
const REMEMBERED_EPOCHS: usize = 32;
pub(crate) const MAX_SLOTS: usize = 256;

/// The optional stored features that a pool may use, as bits. A release refuses a pool with one that it lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Features(u64);

impl Features {
    pub(crate) const GROWING_SEGMENTS: Features = Features(1);
    pub(crate) const RANKED_SEGMENTS: Features = Features(2);
    pub(crate) const METADATA_DISKS: Features = Features(4);
    pub(crate) const SNAPSHOTS: Features = Features(8);
    pub(crate) const COMPRESSION: Features = Features(16);
    /// What a new pool has, and an upgrade gives.
    pub(crate) const USUAL: Features = Features(31 + 128 + 256);
    /// A pool has it from its creation, or never.
    pub(crate) const ENCRYPTION: Features = Features(32);
    /// A pool has it from its first bucket on.
    pub(crate) const BUCKETS: Features = Features(64);
    pub(crate) const FILE_FLAGS: Features = Features(128);
    pub(crate) const PROMISED_SPACE: Features = Features(256);
    const KNOWN: Features = Features(511);

    /// As `status` shows them.
    pub(crate) fn names(self) -> Vec<String> {
        let all = [
            (Features::GROWING_SEGMENTS, "growing_segments"),
            (Features::RANKED_SEGMENTS, "ranked_segments"),
            (Features::METADATA_DISKS, "metadata_disks"),
            (Features::SNAPSHOTS, "snapshots"),
            (Features::COMPRESSION, "compression"),
            (Features::ENCRYPTION, "encryption"),
            (Features::BUCKETS, "buckets"),
            (Features::FILE_FLAGS, "file_flags"),
            (Features::PROMISED_SPACE, "promised_space"),
        ];
        all.into_iter().filter(|(feature, _)| self.has(*feature)).map(|(_, name)| name.into()).collect()
    }

    pub(crate) fn with(self, feature: Features) -> Features {
        Features(self.0 | feature.0)
    }

    pub(crate) fn has(self, feature: Features) -> bool {
        self.0 & feature.0 == feature.0
    }
}

/// What a slot's disk may hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Duty {
    #[default]
    Everything,
    MetadataOnly,
}

stored! {
    /// Also keys the journal's checksums, so it is shown to nobody but the pool's owner.
    pub(crate) struct PoolId(u128);
}

stored! {
    /// Random, and never zero. A replacement gets a new one.
    pub(crate) struct DiskId(u64);
}

stored! {
    /// Counts changes of membership. Each writable mount begins one.
    pub(crate) struct Epoch(u64);
}

stored! {
    pub(crate) enum Standing {
        /// The disk was removed, and no segment refers to the slot.
        Vacant = 0,
        /// Has every shard that it should.
        Current = 1,
        /// Takes no part in writes, and has missed some.
        Stale = 2,
        /// Takes part in writes, but may still lack older shards.
        Rebuilding = 3,
    }
}

stored! {
    pub(crate) struct Slot {
        pub disk: DiskId,
        pub standing: Standing,
        /// Holds a complete, current copy of the metadata. One still being copied is not marked.
        pub replica: bool,
        /// Its label was found damaged, so its shards must be read to be believed.
        pub suspect: bool,
        /// Is being emptied for removal, and gets no new shards.
        pub draining: bool,
        /// The owner asked for it to be left alone.
        pub offline: bool,
        /// How far below its mount point the directory was last seen.
        pub mount_depth: u8,
        /// Where it was last seen. Never identifies the disk.
        pub path: Vec<u8>,
        pub duty: Duty,
    }
}

impl Slot {
    pub(crate) fn new(disk: DiskId, standing: Standing, path: &Path, mount_depth: u8) -> Slot {
        let path = path.as_os_str().as_bytes().to_vec();
        Slot {
            disk,
            standing,
            replica: false,
            suspect: false,
            draining: false,
            offline: false,
            mount_depth,
            path,
            duty: Duty::Everything,
        }
    }

    pub(crate) fn vacant() -> Slot {
        Slot::new(DiskId(0), Standing::Vacant, Path::new(""), 0)
    }

    pub(crate) fn is_bucket(&self) -> bool {
        is_bucket(self.path())
    }

    pub(crate) fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }

    pub(crate) fn holds_shards(&self) -> bool {
        self.duty == Duty::Everything
    }

    pub(crate) fn gets_shards(&self) -> bool {
        self.holds_shards() && !self.draining
    }

    pub(crate) fn takes_writes(&self) -> bool {
        matches!(self.standing, Standing::Current | Standing::Rebuilding)
    }
}

stored! {
    #[derive(Copy)]
    pub(crate) struct EpochMark {
        pub epoch: Epoch,
        /// Random, so that two epochs of one number in separated copies of a pool differ.
        pub tag: u64,
    }
}

stored! {
    pub(crate) struct Membership {
        /// The latest epochs, oldest first, ending with this one.
        pub history: Vec<EpochMark>,
        /// A tag for each time that the pool went on without a quorum, at its owner's word.
        pub forks: Vec<u64>,
        /// How many disks may be lost. While a reshape runs, the lower of the two codes' parities.
        pub tolerance: u8,
        /// The code of new segments.
        pub code: CodeSpec,
        /// Whether segments of another code may still exist.
        pub reshaping: bool,
        /// Whether shards are still to be moved onto a disk that was added.
        pub rebalancing: bool,
        /// The most data in one segment.
        pub segment_bytes: u64,
        pub slots: Vec<Slot>,
        pub features: Features,
        pub compression: Compression,
        pub keyring: Keyring,
    }
}

impl Membership {
    pub(crate) fn mark(&self) -> EpochMark {
        self.history.last().copied().unwrap_or(EpochMark { epoch: Epoch(0), tag: 0 })
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.mark().epoch
    }

    pub(crate) fn begin_epoch(&mut self, mark: EpochMark) {
        self.history.push(mark);
        self.history.drain(..self.history.len().saturating_sub(REMEMBERED_EPOCHS));
    }

    /// The slots that have a disk, with their numbers.
    pub(crate) fn occupied(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.slots.iter().enumerate().filter(|(_, slot)| slot.standing != Standing::Vacant)
    }

    /// The same without the metadata disks. Only these count towards a quorum, and against the tolerance.
    pub(crate) fn data_slots(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.occupied().filter(|(_, slot)| slot.holds_shards())
    }

    pub(crate) fn slot_of(&self, disk: DiskId) -> Option<usize> {
        self.occupied().find(|(_, slot)| slot.disk == disk).map(|(number, _)| number)
    }

    pub(crate) fn buckets(&self) -> usize {
        if self.features.has(Features::BUCKETS) {
            self.data_slots().filter(|(_, slot)| slot.is_bucket()).count()
        } else {
            0
        }
    }

    /// Whether the buckets alone have all the data, and so are given the metadata too.
    pub(crate) fn keeps_backup(&self) -> bool {
        self.buckets() > 0 && self.buckets() + usize::from(self.tolerance) >= self.data_slots().count()
    }

    pub(crate) fn wanted_replicas(&self) -> usize {
        self.code.parity + 1
    }
}

stored! {
    pub(crate) struct Label {
        pub pool: PoolId,
        pub disk: DiskId,
        /// The highest epoch that was ever proposed to this disk. No later one may reuse it.
        pub promised: Epoch,
        /// The latest membership known to have been promised by all its members.
        pub membership: Membership,
        pub signature: Signature,
    }
}

/// Of all the rest of a label, if its pool is encrypted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Signature(u128);

/// These take no room in the structures that have them, whose forms are older. [`Label::encode`] finds them a place.
macro_rules! stored_elsewhere {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            fn put(&self, _out: &mut Vec<u8>) {}

            fn take(_input: &mut &[u8]) -> Option<Self> {
                Some(Self::default())
            }
        }
    )*};
}
stored_elsewhere!(Features, Duty, Compression, Keyring, Signature);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Unreadable {
    Newer { format: u32, features: u64 },
    Malformed,
}

impl Label {
    fn unsigned_payload(&self) -> Vec<u8> {
        let (Membership { features, keyring, slots, compression, .. }, mut payload) =
            (&self.membership, FORMAT.to_bytes());
        features.0.put(&mut payload);
        if features.has(Features::ENCRYPTION) {
            keyring.0.put(&mut payload);
        }
        self.put(&mut payload);
        if features.has(Features::METADATA_DISKS) {
            Vec::from_iter(slots.iter().map(|slot| !slot.holds_shards())).put(&mut payload);
        }
        if features.has(Features::COMPRESSION) {
            compression.0.put(&mut payload);
        }
        payload
    }

    fn signature_by(&self, cipher: &Cipher) -> Signature {
        Signature(cipher.sign(Subject::Label, &self.unsigned_payload()))
    }

    pub(crate) fn signed(self, cipher: Option<&Cipher>) -> Label {
        Label { signature: cipher.map(|cipher| self.signature_by(cipher)).unwrap_or_default(), ..self }
    }

    pub(crate) fn is_signed_by(&self, cipher: &Cipher) -> bool {
        self.signature == self.signature_by(cipher)
    }

    pub(crate) fn encode(&self) -> Version {
        let mut payload = self.unsigned_payload();
        if self.membership.features.has(Features::ENCRYPTION) {
            self.signature.0.put(&mut payload);
        }
        let confirmed = self.membership.epoch() == self.promised;
        Version { generation: self.promised.0 * 2 + u64::from(confirmed), payload }
    }

    pub(crate) fn decode(mut payload: &[u8]) -> Result<Label, Unreadable> {
        let (format, features) =
            u32::take(&mut payload).zip(u64::take(&mut payload)).ok_or(Unreadable::Malformed)?;
        if format != FORMAT || !Features::KNOWN.has(Features(features)) {
            return Err(Unreadable::Newer { format, features: features & !Features::KNOWN.0 });
        }
        Label::take_with(Features(features), &mut payload)
            .filter(|_| payload.is_empty())
            .ok_or(Unreadable::Malformed)
    }

    fn take_with(features: Features, input: &mut &[u8]) -> Option<Label> {
        let keyring = match features.has(Features::ENCRYPTION) {
            true => Some(Keyring(Vec::take(input)?)).filter(Keyring::is_sane)?,
            false => Keyring::default(),
        };
        let sane = |label: &Label| label.membership.slots.len() <= MAX_SLOTS && label.promised.0 < 1 << 62;
        let mut label = Label::take(input).filter(sane)?;
        let membership = &mut label.membership;
        (membership.features, membership.keyring) = (features, keyring);
        if features.has(Features::METADATA_DISKS) {
            let flags = Vec::<bool>::take(input).filter(|flags| flags.len() == membership.slots.len())?;
            let flagged = membership.slots.iter_mut().zip(flags).filter(|(_, flag)| *flag);
            flagged.for_each(|(slot, _)| slot.duty = Duty::MetadataOnly);
        }
        if features.has(Features::COMPRESSION) {
            membership.compression = Compression(u8::take(input)?);
        }
        if features.has(Features::ENCRYPTION) {
            label.signature = Signature(u128::take(input)?);
        }
        Some(label)
    }
}

impl Wire for CodeSpec {
    fn put(&self, out: &mut Vec<u8>) {
        let (zigzag, coupled) = (self.base == Base::Zigzag, self.outer == Outer::Coupled);
        let minor = self.carriers == Diagonal::Minor;
        out.extend([self.data as u8, self.parity as u8, self.instances as u8]);
        out.extend([zigzag, coupled, minor].map(u8::from));
    }

    fn take(input: &mut &[u8]) -> Option<CodeSpec> {
        Some(CodeSpec {
            data: u8::take(input).filter(|data| *data > 0)?.into(),
            parity: u8::take(input)?.into(),
            instances: u8::take(input)?.into(),
            base: if bool::take(input)? { Base::Zigzag } else { Base::Long },
            outer: if bool::take(input)? { Outer::Coupled } else { Outer::Piggyback },
            carriers: if bool::take(input)? { Diagonal::Minor } else { Diagonal::Main },
        })
    }
}
