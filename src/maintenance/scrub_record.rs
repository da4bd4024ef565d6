//! Where a scrub has got to, and when one last finished.

use crate::meta::{Key, Table};
use crate::store::SegmentId;
use crate::wire::stored;

stored! {
    #[derive(Default)]
    pub(super) struct ScrubRecord {
        /// Zero unless a scrub is unfinished.
        pub next: SegmentId,
        /// In seconds since 1970, or zero if no scrub ever finished.
        pub finished_at: u64,
    }
}

pub(super) fn progress_key() -> Key<ScrubRecord> {
    Key::new(Table::Scrub)
}
