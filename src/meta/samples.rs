//! Examples of a journal record and the index's root, for pinning their bytes and for fuzzing.

use super::pages::{GroupEntry, Root};
use super::record::Position;
use super::record::{self, HEADER_BYTES, Header};
use super::{Key, Layer, Table};
use crate::pool::{Epoch, PoolId};
use crate::sample::Sample;

const POOL: PoolId = PoolId(1);

pub(crate) fn all() -> Vec<Sample> {
    let mut layer = Layer::default();
    layer.put(Key::<u32>::new(Table::Reference).number(7), &8);
    layer.delete(Key::<()>::new(Table::Orphan).number(9));
    let mut record = vec![0; HEADER_BYTES];
    layer.encode(&mut record);
    let changes = record[HEADER_BYTES..].to_vec();
    record::seal(&mut record, POOL, Epoch(2), 3, 4);
    let groups = vec![GroupEntry { second_place: true, sum: 5 }];
    vec![
        Sample { target: "journal", name: "journal record", bytes: record, check: check_record },
        Sample { target: "journal", name: "journal changes", bytes: changes, check: check_changes },
        Sample::value("checkpoint", &Position { second_file: true, sequence: 1, link: 2 }),
        Sample::value("root", &Root { pool: POOL, generation: 2, len_bytes: 3, first_page: vec![4], groups }),
    ]
}

fn check_record(bytes: &[u8]) {
    if let Some(header) = Header::decode(bytes, POOL) {
        assert!(header.record_bytes() > header.body_bytes);
        header.body(bytes).into_iter().for_each(check_changes);
    }
}

fn check_changes(bytes: &[u8]) {
    let Some(layer) = Layer::decode(bytes) else { return };
    let mut again = Vec::new();
    layer.encode(&mut again);
    assert!(Layer::decode(&again).is_some_and(|same| same.changes == layer.changes));
}
