//! The filesystem beside its peers. `scripts/bench` installs them and runs this.

mod files;
mod memory;
mod peers;
mod rebuild;
mod report;
mod rig;
mod scale;

fn main() {
    for part in std::env::args().skip(1).filter(|argument| !argument.starts_with('-')) {
        match part.as_str() {
            "files" => files::run(),
            "memory" => memory::run(),
            "rebuild" => rebuild::run(),
            "scale" => scale::run(),
            _ => panic!("the parts are codec, files, memory, rebuild and scale, not {part}"),
        }
    }
}
