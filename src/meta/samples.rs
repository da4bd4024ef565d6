//! Examples of a journal record, the index's root and the backup, for pinning their bytes and for fuzzing.

use super::backup::chain::{Link, Reach};
use super::pages::{GroupEntry, Root};
use super::record::{Position, Scribe};
use super::{Key, Layer, Table};
use crate::crypto::Cipher;
use crate::crypto::samples::cipher;
use crate::disk::two_copies::Version;
use crate::pool::{Epoch, PoolId};
use crate::sample::Sample;

const POOL: PoolId = PoolId(1);
const LINK: Link = Link { reach: Reach { epoch: 2, sequence: 4 }, tag: 5, previous_tag: 6, whole_from: 3 };

pub(crate) fn all() -> Vec<Sample> {
    let mut layer = Layer::default();
    layer.put(Key::<u32>::new(Table::Reference).number(7), &8);
    layer.delete(Key::<()>::new(Table::Orphan).number(9));
    let mut changes = Vec::new();
    layer.encode(&mut changes);
    let record = |cipher: Option<&Cipher>| {
        let (scribe, at) =
            (Scribe { pool: POOL, cipher }, Position { second_file: false, sequence: 3, link: 4 });
        let mut record = vec![0; scribe.record_bytes(&changes) as usize];
        scribe.write(&mut record, &changes, Epoch(2), at);
        record
    };
    let (plain, encrypted) = (record(None), record(Some(&cipher())));
    let check_encrypted = |bytes: &[u8]| check_record(bytes, Some(&cipher()));
    vec![
        Sample {
            target: "journal",
            name: "journal record",
            bytes: plain,
            check: |bytes| check_record(bytes, None),
        },
        Sample { target: "journal", name: "encrypted record", bytes: encrypted, check: check_encrypted },
        Sample {
            target: "journal",
            name: "backup object",
            bytes: LINK.encode(POOL, None, changes.clone()),
            check: |bytes| drop(LINK.decode(POOL, None, bytes)),
        },
        Sample {
            target: "journal",
            name: "backup name",
            bytes: LINK.name().into(),
            check: check_backup_name,
        },
        Sample { target: "journal", name: "journal changes", bytes: changes, check: check_changes },
        Sample::value("checkpoint", &Position { second_file: true, sequence: 1, link: 2 }),
        Sample::value("root", &root()),
        Sample {
            target: "metadata",
            name: "encrypted root",
            bytes: root().encode(Some(&cipher())).payload,
            check: check_root,
        },
    ]
}

fn root() -> Root {
    let groups = vec![GroupEntry { second_place: true, sum: 5 }];
    Root { pool: POOL, generation: 2, len_bytes: 3, first_page: vec![4], groups }
}

fn check_backup_name(bytes: &[u8]) {
    let link = String::from_utf8_lossy(bytes).strip_prefix("backup/").and_then(Link::parse);
    assert!(link.is_none_or(|link| link.name().as_bytes() == bytes));
}

fn check_root(bytes: &[u8]) {
    let found = Root::decode(Version { generation: 2, payload: bytes.to_vec() }, Some(&cipher()));
    assert!(found.is_none_or(|found| found == root()));
}

fn check_record(bytes: &[u8], cipher: Option<&Cipher>) {
    let scribe = Scribe { pool: POOL, cipher };
    if let Some(header) = scribe.header(bytes) {
        assert!(header.record_bytes() > header.body_bytes);
        scribe.changes(&header, bytes).iter().for_each(|changes| check_changes(changes));
    }
}

fn check_changes(bytes: &[u8]) {
    let Some(layer) = Layer::decode(bytes) else { return };
    let mut again = Vec::new();
    layer.encode(&mut again);
    assert!(Layer::decode(&again).is_some_and(|same| same.changes == layer.changes));
}
