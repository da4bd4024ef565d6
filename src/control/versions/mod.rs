//! Understanding a daemon of another version, which is what runs between an upgrade and the next mount.
//!
//! The rules for changing a message:
//! - A field may be added, with a default. Whoever does not know it ignores it, so an option that must not be
//!   ignored takes a new request.
//! - A request may be added. An older daemon refuses it, and says why.
//! - Nothing is renamed or removed, and the enums in a status get no new values: release 0.1.0 refuses them.
//!
//! Reading asks less than that. What is absent gets a neutral value, and what is unknown a cautious one.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Greeting, Outcome, Phase, Response};
use crate::maintenance::{DiskRole, DiskState, ExportReport, PoolState, RepairReport, ScrubReport, Status};

pub(super) fn greeting(mut message: Value) -> serde_json::Result<Outcome<Greeting>> {
    if let Some(greeting) = message.get_mut("Ok") {
        replace_unknown::<Phase>(greeting, "phase", "command");
    }
    serde_json::from_value(message)
}

pub(super) fn response(mut message: Value) -> serde_json::Result<Outcome<Response>> {
    for (kind, body) in message.get_mut("Ok").and_then(Value::as_object_mut).into_iter().flatten() {
        match kind.as_str() {
            "status" => adapt_status(body),
            "repaired" => fill(body, &RepairReport::default()),
            "scrubbed" => fill(body, &ScrubReport::default()),
            "exported" => fill(body, &ExportReport::default()),
            _ => {}
        }
    }
    serde_json::from_value(message)
}

fn adapt_status(status: &mut Value) {
    let of_pool = json!({
        "state": "degraded", "data": 0, "parity": 0, "can_lose": 0, "code": "", "writable": true,
        "mounted_ro": false, "disks": [], "total_bytes": 0, "used_bytes": 0, "free_bytes": 0, "job": null,
        "reshaping": false, "rebalancing": false, "last_scrub": null, "damaged_segments": 0, "problem": null,
    });
    let of_disk = json!({
        "path": "", "state": "stale", "role": "member", "read_errors": 0, "write_errors": 0,
        "checksum_errors": 0, "metadata": false, "total_bytes": 0, "free_bytes": 0, "note": null,
    });
    fill(status, &of_pool);
    let uncompressed = json!({"logical_bytes": status.get("used_bytes")});
    fill(status, &uncompressed);
    if let Some(state) = replace_unknown::<PoolState>(status, "state", "degraded") {
        explain(&mut status["problem"], &state);
    }
    for disk in disks(status) {
        fill(disk, &of_disk);
        replace_unknown::<DiskRole>(disk, "role", "member");
        if let Some(state) = replace_unknown::<DiskState>(disk, "state", "stale") {
            explain(&mut disk["note"], &state);
        }
    }
    // Some later field holds what this version cannot read. The pool's state is worth having without it.
    if !is::<Status>(status) {
        keep_only(status, &of_pool);
        disks(status).for_each(|disk| keep_only(disk, &of_disk));
    }
}

fn disks(status: &mut Value) -> impl Iterator<Item = &mut Value> {
    status.get_mut("disks").and_then(Value::as_array_mut).into_iter().flatten()
}

fn is<T: DeserializeOwned>(value: &Value) -> bool {
    T::deserialize(value).is_ok()
}

/// Gives an object the fields of `defaults` that it lacks.
fn fill(object: &mut Value, defaults: &impl Serialize) {
    let (Value::Object(object), Value::Object(defaults)) = (object, json!(defaults)) else { return };
    for (name, default) in defaults {
        object.entry(name).or_insert(default);
    }
}

fn keep_only(object: &mut Value, known: &Value) {
    if let Value::Object(object) = object {
        object.retain(|name, _| known.get(name).is_some());
    }
}

/// Returns what the field held, if that was no `T`.
fn replace_unknown<T: DeserializeOwned>(object: &mut Value, field: &str, with: &str) -> Option<Value> {
    let value = object.get_mut(field).filter(|value| !is::<T>(value))?;
    Some(std::mem::replace(value, with.into()))
}

fn explain(text: &mut Value, state: &Value) {
    let unknown = format!("the daemon is newer than this command, and calls the state {state}");
    *text = text.as_str().map_or_else(|| unknown.clone(), |text| format!("{text}; {unknown}")).into();
}

#[cfg(test)]
mod tests;
