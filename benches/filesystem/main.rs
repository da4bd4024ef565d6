//! The filesystem beside its peers. `scripts/bench` installs them and runs this.

mod buckets;
mod coding;
mod disks;
mod files;
mod measures;
mod memory;
mod peers;
mod rebuild;
mod report;
mod rig;
mod scale;
mod snapshots;
mod wire;

fn main() {
    for part in std::env::args().skip(1).filter(|argument| !argument.starts_with('-')) {
        match part.as_str() {
            "buckets" => buckets::run(),
            "coding" => coding::run(),
            "disks" => disks::run(),
            disks::SERVE => disks::serve(),
            "files" => files::run(),
            "memory" => memory::run(),
            "rebuild" => rebuild::run(),
            "scale" => scale::run(),
            "snapshots" => snapshots::run(),
            _ => {
                panic!(
                    "the parts are codec, buckets, coding, disks, files, memory, rebuild, scale and snapshots, not {part}"
                )
            }
        }
    }
}
