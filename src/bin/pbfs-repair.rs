//! `pbfs-repair`: restore a pool's full redundancy, and report what that read.

fn main() -> std::process::ExitCode {
    pbfs::repair_main()
}
