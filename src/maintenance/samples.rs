//! Examples of the records that maintenance keeps, for pinning their bytes and for fuzzing.

use super::chores::ErrorCounts;
use super::scrub_record::ScrubRecord;
use crate::sample::Sample;
use crate::store::SegmentId;

pub(crate) fn all() -> Vec<Sample> {
    vec![
        Sample::value("scrub", &ScrubRecord { next: SegmentId(1), finished_at: 2 }),
        Sample::value("errors", &ErrorCounts { read: 1, write: 2, checksum: 3 }),
    ]
}
