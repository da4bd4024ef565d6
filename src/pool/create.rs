//! Making a new pool: checking the call, choosing the segment size, and writing the first labels.

use std::path::PathBuf;
use std::sync::Arc;

use super::assemble::probe_all;
use super::joiner::prepare;
use super::label::{DiskId, Duty, Epoch, Features, MAX_SLOTS, Membership, PoolId, Slot, Standing};
use super::placement::choose_replicas;
use super::probe::{self, Probe, check_apart, claim_empty};
use super::reserve::{NO_INODES, lacks_inodes};
use super::rules::quorum;
use super::{Compression, Pool, PoolParts, Settings};
use crate::code::{Code, CodeSpec};
use crate::crypto::{Cipher, KeySlot, Keyring};
use crate::disk::{BLOCK_BYTES, is_bucket};
use crate::error::{Error, Result, at};

const MAX_ROW_BYTES: u64 = 4 << 20;
const DEFAULT_SEGMENT_BYTES: u64 = 256 << 20;
/// With its parity, so that a default segment keeps within the default bound on memory.
const DEFAULT_ENCODED_BYTES: u64 = 384 << 20;
const MAX_SEGMENT_BYTES: u64 = 1 << 30;
/// No shard takes more than this fraction of the smallest disk.
const SHARDS_PER_DISK: u64 = 64;

fn check_count(disks: usize) -> Result<()> {
    match disks {
        0..=MAX_SLOTS => Ok(()),
        _ => Err(Error::Usage(format!("a pool has at most {MAX_SLOTS} disks, and there are {disks}"))),
    }
}

/// Checks a code against the disks, and returns the segment size: a whole number of blocks a row.
pub(crate) fn check_geometry(
    spec: CodeSpec,
    disks: usize,
    smallest_disk_bytes: u64,
    segment_bytes: Option<u64>,
) -> Result<u64> {
    let code = Code::new(spec).map_err(|error| Error::Usage(error.to_string()))?;
    let (data, parity, shards) = (spec.data, spec.parity, spec.shards());
    if disks < shards {
        return Err(Error::Usage(format!(
            "{data}+{parity} needs {shards} directories, one on each disk, and there are {disks}; \
             give more, or lower --data or --parity"
        )));
    }
    check_count(disks)?;
    let data_rows = (data * code.rows()) as u64;
    let least = data_rows * BLOCK_BYTES as u64;
    let longest = DEFAULT_SEGMENT_BYTES
        .min(DEFAULT_ENCODED_BYTES * data as u64 / shards as u64)
        .min(data_rows * MAX_ROW_BYTES);
    let wanted =
        segment_bytes.unwrap_or(longest.min(smallest_disk_bytes / SHARDS_PER_DISK * data as u64).max(least));
    if !(least..=MAX_SEGMENT_BYTES).contains(&wanted) {
        return Err(Error::Usage(format!(
            "--segment-size must be between {}K and {}G for {data}+{parity}",
            least >> 10,
            MAX_SEGMENT_BYTES >> 30
        )));
    }
    Ok(wanted / least * least)
}

/// What a new pool is to be.
#[derive(Clone, Copy)]
pub(crate) struct Blueprint {
    pub code: CodeSpec,
    pub segment_bytes: Option<u64>,
    /// How many of the disks, at the end of the list, are for metadata only.
    pub metadata_disks: usize,
    pub compression: Compression,
}

impl Blueprint {
    /// With no metadata disks, and no compression.
    pub(crate) fn new(code: CodeSpec, segment_bytes: Option<u64>) -> Blueprint {
        Blueprint { code, segment_bytes, metadata_disks: 0, compression: Compression::default() }
    }
}

fn examine(settings: &Settings, blueprint: Blueprint) -> Result<(Vec<Probe>, u64)> {
    let Blueprint { code, segment_bytes, metadata_disks, .. } = blueprint;
    let data_disks = settings.disks.len() - metadata_disks;
    check_geometry(code, data_disks, 0, segment_bytes)?;
    check_count(settings.disks.len())?;
    check_apart(&settings.disks)?;
    settings.disks[data_disks..].iter().try_for_each(|path| probe::check_holds_metadata(path))?;
    if settings.disks.iter().all(|path| is_bucket(path)) {
        return Err(Error::Usage(format!(
            "buckets cannot hold the journal and the index; add --metadata DIR for each of {} directories on this machine",
            code.parity + 1
        )));
    }
    let probes = settings.disks.iter().zip(probe_all(settings, false)?);
    let probes = probes.map(|(path, probe)| claim_empty(path, probe)).collect::<Result<Vec<_>>>()?;
    let sharers = |probe: &Probe| {
        probes.iter().filter(|p| p.found.space.filesystem == probe.found.space.filesystem).count()
    };
    for (path, probe) in settings.disks.iter().zip(&probes) {
        if lacks_inodes(probe.found.space, sharers(probe) as u64, 0) {
            return Err(Error::Usage(at(path, &NO_INODES)));
        }
    }
    let smallest =
        probes[..data_disks].iter().map(|probe| probe.found.space.total_bytes / sharers(probe) as u64).min();
    let segment_bytes = check_geometry(code, data_disks, smallest.unwrap_or(0), segment_bytes)?;
    Ok((probes, segment_bytes))
}

/// Checks that a pool could be made, and returns what the user should be warned of.
pub(crate) fn check_new_disks(settings: &Settings, blueprint: Blueprint) -> Result<Vec<String>> {
    let (probes, _) = examine(settings, blueprint)?;
    let filesystems: Vec<u64> = probes.iter().map(|probe| probe.found.space.filesystem).collect();
    let devices: Vec<Option<String>> = probes.iter().map(|probe| probe.directory.device()).collect();
    let paths = |group: &[usize]| quorum::list(group.iter().map(|at| settings.disks[*at].as_path()));
    let mut warnings = Vec::new();
    for group in groups(&filesystems) {
        let paths = paths(&group);
        warnings.push(format!("{paths} are on the same filesystem, so one failing disk takes them all"));
    }
    for group in groups(&devices) {
        if let Some(device) = &devices[group[0]]
            && group.iter().any(|at| filesystems[*at] != filesystems[group[0]])
        {
            warnings.push(format!(
                "{} are on the same device, {device}, which takes them all if it fails",
                paths(&group)
            ));
        }
    }
    Ok(warnings)
}

/// The positions of each value that occurs more than once.
fn groups<T: PartialEq>(values: &[T]) -> Vec<Vec<usize>> {
    let like = |first: usize| (0..values.len()).filter(|at| values[*at] == values[first]).collect::<Vec<_>>();
    (0..values.len())
        .filter_map(|first| Some(like(first)).filter(|group| group.len() > 1 && group[0] == first))
        .collect()
}

/// Labels the directories. The caller then writes the first metadata, or calls [`abandon`].
pub(crate) fn create(settings: Settings, blueprint: Blueprint) -> Result<PoolParts> {
    let ((probes, segment_bytes), code) = (examine(&settings, blueprint)?, blueprint.code);
    settings.disks.iter().zip(&probes).try_for_each(|(path, probe)| probe.check_fit(path))?;
    let id = PoolId(u128::from(settings.host.random()) << 64 | u128::from(settings.host.random()));
    let slot = |(path, probe): (&PathBuf, &Probe)| {
        Slot::new(DiskId(settings.host.random().max(1)), Standing::Current, path, probe.found.mount_depth)
    };
    let mut slots: Vec<Slot> = settings.disks.iter().zip(&probes).map(slot).collect();
    slots.iter_mut().rev().take(blueprint.metadata_disks).for_each(|slot| slot.duty = Duty::MetadataOnly);
    let mut by_size: Vec<usize> = (0..slots.len()).filter(|at| !slots[*at].is_bucket()).collect();
    by_size.sort_by_key(|at| {
        (slots[*at].holds_shards(), std::cmp::Reverse(probes[*at].found.space.total_bytes))
    });
    let ranked =
        by_size.into_iter().map(|at| (at, probes[at].footing(), !slots[at].holds_shards())).collect();
    choose_replicas(ranked, code.parity + 1).into_iter().for_each(|at| slots[at].replica = true);
    let (mut features, mut keyring, mut cipher) = (Features::USUAL, Keyring::default(), None);
    if let Some(passphrase) = &settings.passphrase {
        features = features.with(Features::ENCRYPTION);
        keyring.add(&KeySlot::new(
            cipher.insert(Arc::new(Cipher::generate(&settings.host))),
            id.0,
            passphrase,
        ));
    }
    let membership = Membership {
        history: Vec::new(),
        forks: Vec::new(),
        tolerance: code.parity as u8,
        code,
        reshaping: false,
        rebalancing: false,
        segment_bytes,
        slots: slots.clone(),
        features,
        compression: blueprint.compression,
        keyring,
    };
    let pool = Pool::new(&settings, id, membership, cipher);
    for (slot, probe) in slots.iter().zip(probes) {
        let member = pool.new_member(slot.disk, slot.path(), probe);
        pool.update(|roll| roll.hold(slot.disk, member));
    }
    let parts = PoolParts::new(pool, Epoch(0), &settings);
    let begun = prepare(id, &parts.pool.members()).and_then(|()| parts.epochs.change(|_| {}));
    check_whole(&parts.pool).and(begun).inspect_err(|_| abandon(&parts.pool))?;
    Ok(parts)
}

/// Fails, naming the cause, if any disk has failed.
pub(crate) fn check_whole(pool: &Pool) -> Result<()> {
    pool.members().iter().try_for_each(|member| member.check_working())
}

/// Empties the directories of a pool whose creation failed, as far as they allow.
pub(crate) fn abandon(pool: &Pool) {
    for member in pool.members() {
        let (pool, disk) = (pool.id, member.id);
        let _ = member.write(move |io| probe::erase(&**io, pool, disk)).wait();
    }
}
