//! Examples of control messages, for fuzzing.

use super::protocol::{MAX_REQUEST_BYTES, Request, receive};
use super::versions;
use crate::sample::Sample;

pub(crate) fn all() -> Vec<Sample> {
    let check = |bytes: &[u8]| {
        let _ = receive::<Request>(bytes, MAX_REQUEST_BYTES);
        let _ = receive(bytes, MAX_REQUEST_BYTES).map(versions::greeting);
        let _ = receive(bytes, MAX_REQUEST_BYTES).map(versions::response);
    };
    let messages = [
        ("request", r#"{"repair":{"sequential":true,"dir":"/d","instead_of":null}}"#),
        ("snapshot request", r#"{"snapshot":{"diff":{"old":"a","new":null,"from":0}}}"#),
        ("key request", r#"{"key":{"add":{"known":[1],"new":[2,3]}}}"#),
        ("setting", r#"{"change":{"set_compression":"zstd:3"}}"#),
        ("snapshots", r#"{"Ok":{"snapshot":{"listed":{"snapshots":[{"name":"a","created":1,"bytes":2}]}}}}"#),
        ("greeting", r#"{"Ok":{"pid":1,"phase":{"mounted":"/m"},"disks":["/d"]}}"#),
        ("response", r#"{"Ok":{"exported":{"files":1,"bytes":2,"damaged_files":["/f"]}}}"#),
        (
            "traffic",
            r#"{"Ok":{"traffic":{"seconds":1.5,"disks":[{"id":1,"counts":{"reads":{"bytes":2}}}]}}}"#,
        ),
        ("status", r#"{"Ok":{"status":{"state":"new","disks":[{"state":"new","role":"new"}]}}}"#),
    ];
    messages
        .map(|(name, text)| Sample { target: "control", name, bytes: format!("{text}\n").into(), check })
        .into()
}
