//! How full each disk is, and whether a change of shape would fit.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::foundation::Foundation;
use super::walker::Walker;
use crate::code::CodeSpec;
use crate::error::{Error, Result};
use crate::meta::Meta;
use crate::pool::{Pool, Reserves, capacity_bytes};
use crate::store::{Geometry, SegmentId, segments};

/// For each slot that may keep shards: the bytes of shards on it, and those plus its free room.
pub(super) type Fill = BTreeMap<usize, (u64, u64)>;

fn gibibytes(bytes: u64) -> String {
    format!("{:.2} GiB", bytes as f64 / f64::from(1 << 30))
}

pub(super) struct Gauge {
    pool: Arc<Pool>,
    reserves: Arc<Reserves>,
    meta: Arc<Meta>,
    geometry: Arc<Geometry>,
    walker: Walker,
}

impl Gauge {
    pub fn new(base: &Foundation) -> Arc<Gauge> {
        Arc::new(Gauge {
            pool: base.disks.pool.clone(),
            reserves: base.disks.reserves.clone(),
            meta: base.meta.clone(),
            geometry: base.store.geometry.clone(),
            walker: base.walker.clone(),
        })
    }

    pub fn fill(&self) -> Result<Fill> {
        self.reserves.measure();
        let mut fill: Fill =
            self.reserves.open_slots().into_iter().map(|(slot, room)| (slot, (0, room))).collect();
        for found in self.walker.walk(segments, SegmentId(0)) {
            let (_, segment) = found?;
            for place in &segment.places {
                let bytes = segment.shard_bytes() as u64;
                fill.entry(place.slot.into())
                    .and_modify(|(used, size)| (*used, *size) = (*used + bytes, *size + bytes));
            }
        }
        Ok(fill)
    }

    pub fn check_fits(&self, code: CodeSpec, fill: &Fill, data_bytes: u64) -> Result<()> {
        let kept_bytes = 2 * self.geometry.headroom_bytes() + self.meta.index_bytes();
        let sizes: Vec<u64> = fill.values().map(|(_, size)| size.saturating_sub(kept_bytes)).collect();
        let fits_bytes = capacity_bytes(&sizes, code.shards()) / code.shards() as u64 * code.data as u64;
        if data_bytes + data_bytes / 50 > fits_bytes {
            return Err(Error::Unavailable(format!(
                "the pool holds {}, and only {} would fit; delete files or {} first",
                gibibytes(data_bytes),
                gibibytes(fits_bytes),
                self.way_to_another_disk()
            )));
        }
        Ok(())
    }

    /// `pbfs add` is refused while a disk waits for its replacement.
    pub fn way_to_another_disk(&self) -> &'static str {
        match self.pool.has_every_staying_disk() {
            true => "run `pbfs add`",
            false => "replace the missing disk with `pbfs-repair DIR`",
        }
    }
}
