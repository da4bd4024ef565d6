//! `pbfs`: create, mount and look after a pool. Also the helper that `mount -t fuse` runs.

fn main() -> std::process::ExitCode {
    pbfs::pbfs_main()
}
