//! Examples of control messages, for fuzzing.

use super::protocol::{Greeting, MAX_REQUEST_BYTES, Outcome, Request, Response, receive};
use crate::samples::Sample;

pub(crate) fn all() -> Vec<Sample> {
    let check = |bytes: &[u8]| {
        let _ = receive::<Request>(bytes, MAX_REQUEST_BYTES);
        let _ = receive::<Outcome<Greeting>>(bytes, MAX_REQUEST_BYTES);
        let _ = receive::<Outcome<Response>>(bytes, MAX_REQUEST_BYTES);
    };
    let messages = [
        ("request", r#"{"repair":{"sequential":true,"dir":"/d","instead_of":null}}"#),
        ("greeting", r#"{"Ok":{"pid":1,"phase":{"mounted":"/m"},"disks":["/d"]}}"#),
        ("response", r#"{"Ok":{"exported":{"files":1,"bytes":2,"damaged_files":["/f"]}}}"#),
    ];
    messages
        .map(|(name, text)| Sample { target: "control", name, bytes: format!("{text}\n").into(), check })
        .into()
}
