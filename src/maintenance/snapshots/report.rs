//! What `snapshot list` and `snapshot diff` show. The names are part of the command line's promises.

use serde::{Deserialize, Serialize};

use crate::fs::Difference;
use crate::maintenance::printable::printable;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SnapshotList {
    /// Oldest first.
    pub snapshots: Vec<SnapshotStatus>,
    /// How many are deleted, and have space that is not free yet.
    pub deleting: usize,
    /// The snapshot of a rollback that was cut short, and is not complete yet.
    pub rolling_back_to: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SnapshotStatus {
    pub name: String,
    /// In seconds since 1970.
    pub created: i64,
    /// What deleting it would free.
    pub bytes: u64,
    pub scheduled: bool,
}

/// Paths from the root of the pool. A directory's ends in a slash.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Differences {
    pub added: Vec<String>,
    pub removed: Vec<String>,
    pub changed: Vec<String>,
    pub renamed: Vec<Renamed>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Renamed {
    pub from: String,
    pub to: String,
}

impl Differences {
    pub(super) fn push(&mut self, difference: Difference) {
        match difference {
            Difference::Added(path) => self.added.push(printable(&path)),
            Difference::Removed(path) => self.removed.push(printable(&path)),
            Difference::Changed(path) => self.changed.push(printable(&path)),
            Difference::Renamed { from, to } => {
                self.renamed.push(Renamed { from: printable(&from), to: printable(&to) })
            }
        }
    }

    pub(crate) fn append(&mut self, more: Differences) {
        self.added.extend(more.added);
        self.removed.extend(more.removed);
        self.changed.extend(more.changed);
        self.renamed.extend(more.renamed);
    }

    /// Sorts them. A file that another has replaced, as when an editor saves, counts as changed.
    pub(crate) fn sort(&mut self) {
        self.removed.sort();
        let is_replaced =
            |path: &mut String| !path.ends_with('/') && self.removed.binary_search(path).is_ok();
        let mut replaced: Vec<String> = self.added.extract_if(.., is_replaced).collect();
        replaced.sort();
        self.removed.retain(|path| replaced.binary_search(path).is_err());
        self.changed.extend(replaced);
        self.added.sort();
        self.changed.sort();
        self.renamed.sort();
    }
}
