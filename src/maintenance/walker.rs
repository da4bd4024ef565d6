//! Going through a table that is keyed by segment, with no lock held between items and only a few in memory.

use std::sync::Arc;

use super::shutdown::Shutdown;
use crate::error::Result;
use crate::meta::{Key, Meta, Read};
use crate::store::{Log, SegmentId};
use crate::wire::Wire;

#[derive(Clone)]
pub(super) struct Walker {
    meta: Arc<Meta>,
    log: Arc<Log>,
    shutdown: Shutdown,
}

impl Walker {
    pub fn new(meta: &Arc<Meta>, log: &Arc<Log>, shutdown: &Shutdown) -> Walker {
        Walker { meta: meta.clone(), log: log.clone(), shutdown: shutdown.clone() }
    }

    /// The entries from `from` to the last segment that is sealed by now.
    pub fn walk<V: Wire>(
        &self,
        table: fn() -> Key<V>,
        from: SegmentId,
    ) -> impl Iterator<Item = Result<(SegmentId, V)>> + use<'_, V> {
        let (mut next, until) = (from.0, self.log.first_unsealed().0);
        let mut batch = Vec::new().into_iter();
        std::iter::from_fn(move || {
            if batch.len() == 0 {
                let found = self
                    .shutdown
                    .proceed()
                    .and_then(|()| self.meta.view().scan(table().all().starting_at(next).below(until), 128));
                match found {
                    Ok(found) => batch = found.into_iter(),
                    Err(error) => return Some(Err(error)),
                }
            }
            let (key, value) = batch.next()?;
            next = key.number(0) + 1;
            Some(Ok((SegmentId(key.number(0)), value)))
        })
    }
}
