//! `pbfs status --prometheus`: the status in Prometheus's text format.

use super::units::name;
use crate::control::{Failure, Outcome};
use crate::maintenance::{DiskStatus, Status};

const POOL_STATES: [&str; 4] = ["healthy", "degraded", "rebuilding", "failed"];
const DISK_STATES: [&str; 5] = ["online", "missing", "stale", "failed", "rebuilding"];
const SPARE_STATES: [&str; 3] = ["ready", "missing", "unusable"];
/// The labels that some metrics have already.
const OWN_LABELS: [&str; 4] = ["state", "name", "disk", "spare"];

struct Metrics {
    text: String,
    /// The labels that every sample has.
    common: Vec<String>,
}

impl Metrics {
    /// Adds a family of `(labels, value)` samples. A name that ends in `_total` is a counter.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP pbfs_{name} {help}\n# TYPE pbfs_{name} {kind}\n");
        for (labels, value) in samples {
            let all = self.common.iter().cloned().chain((!labels.is_empty()).then_some(labels));
            let labels = all.collect::<Vec<_>>().join(",");
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            self.text += &format!("pbfs_{name}{labels} {value}\n");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(String::new(), value)]);
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

/// Reads `NAME=VALUE`.
pub(super) fn parse_label(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("expected a label such as pool=tank")?;
    let is_name = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && !name.starts_with("__");
    match () {
        () if !is_name => {
            Err("a name has letters, digits and _, and starts with neither a digit nor __".into())
        }
        () if OWN_LABELS.contains(&name) => Err(format!("pbfs uses the label {name} itself. Choose another")),
        () if value.is_empty() => Err("Prometheus drops a label with no value. Give it one".into()),
        () => Ok((name.into(), value.into())),
    }
}

pub(super) fn check_distinct(labels: &[(String, String)]) -> Outcome<()> {
    let repeated =
        labels.iter().enumerate().find(|(at, (name, _))| labels[..*at].iter().any(|l| l.0 == *name));
    repeated.map_or(Ok(()), |(_, (name, _))| Err(Failure::usage(format!("the label {name} is given twice"))))
}

pub(super) fn render(status: &Status, mounted: bool, labels: &[(String, String)]) -> String {
    let common = labels.iter().map(|(name, value)| label(name, value)).collect();
    let mut out = Metrics { text: String::new(), common };
    let states = POOL_STATES.map(|state| (label("state", state), (name(&status.state) == state).into()));
    out.family("state", "1 for the state that the pool is in.", states);
    out.single("mounted", "1 if the pool is mounted.", mounted.into());
    out.single("writable", "1 if the pool accepts writes.", status.writable.into());
    out.single("can_lose_disks", "Disks that can fail without losing data.", status.can_lose as u64);
    out.single(
        "locked",
        "1 if the key is not at hand, so that only the disks' states are known.",
        status.locked.into(),
    );
    // Zeros would set off alerts.
    if !status.locked {
        out.single("size_bytes", "Usable space.", status.total_bytes);
        out.single("used_bytes", "Space in use.", status.used_bytes);
        out.single(
            "logical_bytes",
            "The space that would be in use with no compression.",
            status.logical_bytes,
        );
        out.single("free_bytes", "Space left for files.", status.free_bytes);
        out.single("damaged_segments", "Segments that cannot be read.", status.damaged_segments);
        let scrubbed = status.last_scrub.unwrap_or(0);
        out.single("last_scrub_timestamp_seconds", "When the last scrub ended, or 0.", scrubbed);
    }

    let job = status.job.as_ref();
    let done = job.map(|job| (label("name", &job.name), job.done_bytes));
    let total = job.map(|job| (label("name", &job.name), job.total_bytes));
    out.family("job_done_bytes", "Progress of the running job.", done);
    out.family("job_size_bytes", "All that the running job has to do.", total);
    let left = job.and_then(|job| Some((label("name", &job.name), job.seconds_left?)));
    out.family("job_remaining_seconds", "The time that the running job has left, at its recent rate.", left);

    let states = status.disks.iter().flat_map(|disk| {
        DISK_STATES.map(|state| {
            let labels = format!("{},{}", label("disk", &disk.path), label("state", state));
            (labels, (name(&disk.state) == state).into())
        })
    });
    out.family("disk_state", "1 for the state that the disk is in.", states);
    let mut each_disk = |name, help, value: fn(&DiskStatus) -> u64| {
        out.family(name, help, status.disks.iter().map(|disk| (label("disk", &disk.path), value(disk))));
    };
    each_disk("disk_size_bytes", "Size of the disk's filesystem.", |disk| disk.total_bytes);
    each_disk("disk_free_bytes", "Free space on the disk's filesystem.", |disk| disk.free_bytes);
    each_disk("disk_read_errors_total", "Reads that failed.", |disk| disk.read_errors);
    each_disk("disk_write_errors_total", "Writes that failed.", |disk| disk.write_errors);
    each_disk("disk_checksum_errors_total", "Reads that gave wrong bytes.", |disk| disk.checksum_errors);

    let states = status.spares.iter().flat_map(|spare| {
        SPARE_STATES.map(|state| {
            let labels = format!("{},{}", label("spare", &spare.path), label("state", state));
            (labels, (name(&spare.state) == state).into())
        })
    });
    out.family("spare_state", "1 for the state that the spare is in.", states);
    out.text
}

#[cfg(test)]
mod tests {
    #[test]
    fn label_values_are_escaped() {
        assert_eq!(super::label("disk", "/a\"b\\c\n"), r#"disk="/a\"b\\c\n""#);
    }
}
