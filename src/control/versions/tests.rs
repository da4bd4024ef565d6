//! The messages of release 0.1.0, as it sent them, and messages that a later release might send.

use super::*;
use crate::control::{Change, CodeChoice, Request};

const GREETING: &str = r#"{"Ok":{"pid":7,"phase":{"mounted":"/mnt"},"disks":["/d0"]}}"#;
const STATUS: &str = r#"{"Ok":{"status":{"state":"healthy","data":2,"parity":1,"can_lose":1,
    "code":"2+1 XOR parity","writable":true,"mounted_ro":false,"disks":[{"path":"/d0","state":"online",
    "role":"member","read_errors":3,"write_errors":0,"checksum_errors":0,"metadata":true,"total_bytes":9,
    "free_bytes":8,"note":null}],"total_bytes":5,"used_bytes":1,"free_bytes":4,
    "job":{"name":"scrub","done_bytes":1,"total_bytes":2,"seconds":0.5},"reshaping":false,
    "rebalancing":false,"last_scrub":1700000000,"damaged_segments":0,"problem":null}}}"#;
const OTHER_RESPONSES: [&str; 6] = [
    r#"{"Ok":{"scrubbed":{"bytes_checked":4096,"blocks_repaired":1,"damaged_files":["/f"],"resumed":false,
        "healthy":true,"problem":null}}}"#,
    r#"{"Ok":{"repaired":{"bytes_rebuilt":1,"bytes_read":2,"conventional_bytes":3,"seconds":0.5,
        "helpers":[{"path":"/d0","bytes_read":2}],"damaged_files":[],"short_segment_bytes_read":0,
        "metadata_bytes":0,"reads":1,"healthy":true,"problem":null}}}"#,
    r#"{"Ok":{"exported":{"files":1,"bytes":2,"damaged_files":["/f"]}}}"#,
    r#"{"Ok":"closed"}"#,
    r#"{"Ok":"still_in_use"}"#,
    r#"{"Err":{"message":"no","wrong_call":true}}"#,
];

fn parsed(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

/// Whether `new` has all that `old` has, under the same names.
fn covers(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            old.iter().all(|(name, old)| new.get(name).is_some_and(|new| covers(new, old)))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| covers(new, old))
        }
        _ => new == old,
    }
}

fn status_after(edit: impl FnOnce(&mut Value)) -> Status {
    let mut message = parsed(STATUS);
    edit(&mut message["Ok"]["status"]);
    let Ok(Response::Status(status)) = response(message).unwrap() else { panic!("not a status") };
    status
}

#[test]
fn released_answers_are_understood_and_still_given() {
    assert!(covers(&json!(greeting(parsed(GREETING)).unwrap()), &parsed(GREETING)));
    for message in OTHER_RESPONSES.into_iter().chain([STATUS]).map(parsed) {
        let again = json!(response(message.clone()).unwrap());
        assert!(covers(&again, &message), "{message} became {again}");
    }
}

#[test]
fn released_requests_are_understood_and_still_sent() {
    let dir = || "/d".into();
    let code = r#"{"data":null,"parity":null,"code":null,"outer":null,"instances":null,"carriers":null}"#;
    for (text, request) in [
        (r#""status""#, Request::Status),
        (r#""scrub""#, Request::Scrub),
        (r#""await_close""#, Request::AwaitClose),
        (r#"{"export":{"to":"/d"}}"#, Request::Export { to: dir() }),
        (
            r#"{"repair":{"sequential":true,"dir":"/d","instead_of":null}}"#,
            Request::Repair { sequential: true, auto: false, dir: Some(dir()), instead_of: None },
        ),
        (r#"{"change":{"add":"/d"}}"#, Request::Change(Change::Add(dir()))),
        (r#"{"change":{"remove":"/d"}}"#, Request::Change(Change::Remove(dir()))),
        (r#"{"change":{"offline":"/d"}}"#, Request::Change(Change::Offline(dir()))),
        (r#"{"change":{"online":"/d"}}"#, Request::Change(Change::Online(dir()))),
        (
            &format!(r#"{{"change":{{"reshape":{{"code":{code},"segment_bytes":4}}}}}}"#),
            Request::Change(Change::Reshape { code: CodeChoice::default(), segment_bytes: Some(4) }),
        ),
    ] {
        assert_eq!(serde_json::from_str::<Request>(text).unwrap(), request);
        assert!(covers(&json!(request), &parsed(text)), "{text}");
    }
}

/// The error for a value that an enum lacks lists all that it has.
#[test]
fn enums_hold_only_values_that_a_released_command_can_read() {
    fn values<T: DeserializeOwned>() -> String {
        let error = T::deserialize(json!("?")).map(drop).unwrap_err().to_string();
        error.split('`').skip(3).step_by(2).collect::<Vec<_>>().join(" ")
    }
    assert_eq!(values::<Phase>(), "command mounted detached closing");
    assert_eq!(values::<PoolState>(), "healthy degraded rebuilding failed");
    assert_eq!(values::<DiskState>(), "online missing stale failed rebuilding");
    assert_eq!(values::<DiskRole>(), "member offline leaving unlisted stranger");
}

#[test]
fn status_is_read_without_any_one_field() {
    let whole = parsed(STATUS)["Ok"]["status"].clone();
    for name in whole.as_object().unwrap().keys() {
        let status = status_after(|status| drop(status.as_object_mut().unwrap().remove(name)));
        assert_eq!(status.state == PoolState::Healthy, name != "state");
    }
    for name in whole["disks"][0].as_object().unwrap().keys() {
        let status = status_after(|status| drop(status["disks"][0].as_object_mut().unwrap().remove(name)));
        assert_eq!(status.disks[0].state == DiskState::Online, name != "state");
    }
}

#[test]
fn states_from_a_later_release_never_pass_as_good() {
    let status = status_after(|status| {
        (status["state"], status["novelty"]) = (json!("locked"), json!([1]));
        status["spares"] = json!([{"path": "/spare", "state": "asleep", "note": null}]);
        (status["disks"][0]["state"], status["disks"][0]["role"]) = (json!("asleep"), json!({"cache": 1}));
    });
    assert_eq!((status.state, status.can_lose), (PoolState::Degraded, 1));
    assert!(status.problem.unwrap().contains("\"locked\""));
    assert_eq!((status.disks[0].state, status.disks[0].read_errors), (DiskState::Stale, 3));
    assert!(status.disks[0].note.as_ref().unwrap().contains("\"asleep\""));

    let hello = greeting(json!({"Ok": {"pid": 1, "phase": {"unlocking": 2}, "disks": [], "novelty": 3}}));
    assert_eq!(hello.unwrap().unwrap().phase, Phase::Command);
}
