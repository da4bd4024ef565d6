//! Random calls about snapshots, each made on the real pool and on the model.

use std::sync::Arc;

use fastrand::Rng;

use super::model::Model;
use crate::error::Result;
use crate::maintenance::Volume;

/// Makes one call. The model gets it if it took effect, which it may have though its commit failed.
pub fn step(random: &mut Rng, volume: &Volume, model: &mut Model, most: usize) -> Result<()> {
    let (fs, count) = (&volume.fs, model.snapshots.len());
    let exists = |name: &str| fs.snapshot_named(name).ok().map(|found| found.is_some());
    let choice = if count == 0 { 0 } else { random.u8(if count < most { 0..8 } else { 4..8 }) };
    if choice < 4 {
        // Names come again, and numbers must not.
        let is_free = |name: &String| model.snapshots.iter().all(|(taken, _)| taken != name);
        let name = (0..).map(|number| format!("s{number}")).find(is_free).unwrap();
        let result = volume.snapshots.take(Some(&name)).map(drop);
        if result.is_ok() || exists(&name) == Some(true) {
            model.snapshots.push((name, Arc::new(Model { snapshots: Vec::new(), ..model.clone() })));
        }
        return result;
    }
    let at = random.usize(..count);
    let (name, files) = model.snapshots[at].clone();
    if choice < 7 {
        let result = fs.delete_snapshots(std::slice::from_ref(&name));
        if result.is_ok() || exists(&name) == Some(false) {
            model.snapshots.remove(at);
        }
        return result;
    }
    let id = fs.snapshot_named(&name)?.unwrap().id;
    let result = volume.snapshots.roll_back(&name, true).map(drop);
    if result.is_ok() || fs.rolling_back_to() == Some(id) {
        *model = Model { snapshots: model.snapshots[..=at].to_vec(), ..(*files).clone() };
    }
    result
}
