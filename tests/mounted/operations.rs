//! Runs the commands in docs/operations.md, in order, on loop devices.
//!
//! They are the `sh` blocks, and the `<!-- test: ... -->` comments that make things go wrong. A line that ends
//! in `# exits 1` must do so, and any other must succeed.

use std::fs::{self, File};
use std::path::Path;

use crate::harness::{MIB, Pool, have_root, run, tree};

pub fn page_for(pool: &Pool) -> String {
    moved_page(pool, "operations.md")
}

/// A page, with each path that it uses moved into the pool's scratch folder.
pub fn moved_page(pool: &Pool, name: &str) -> String {
    let scratch = pool.path("").display().to_string();
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(name)).unwrap();
    // In two steps, since the scratch folder may itself be below /mnt.
    [
        ("/etc/pbfs/default.toml", "\0pool.toml"),
        ("/dev/disk/by-id/", "\0"),
        ("/mnt/data", "\0mnt"),
        ("/mnt/", "\0"),
    ]
    .iter()
    .fold(page, |page, (from, to)| page.replace(from, to))
    .replace('\0', &scratch)
}

/// The scripts of a page that was moved into the pool's scratch folder.
pub fn steps(pool: &Pool, page: &str) -> Vec<String> {
    let (mut steps, mut lines) = (Vec::<String>::new(), page.lines());
    while let Some(line) = lines.next() {
        if line == "```sh" {
            let block = lines.by_ref().take_while(|line| *line != "```").map(|line| {
                match line.strip_suffix("# exits 1") {
                    Some(command) => format!("code=0; {command} || code=$?; [ $code = 1 ]\n"),
                    None => format!("{line}\n"),
                }
            });
            steps.push(block.collect());
        } else if let Some(hidden) = line.strip_prefix("<!-- test: ") {
            steps.push(hidden.strip_suffix(" -->").unwrap().into());
        }
    }
    for step in &steps {
        let elsewhere = step.replace(pool.path("").to_str().unwrap(), "");
        assert!(!elsewhere.contains(" /"), "a path outside the scratch folder: {step}");
    }
    steps
}

#[test]
fn every_command_in_the_operations_page_works() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank(0);
    for disk in 0..9 {
        File::create(pool.path(&format!("DISK{disk}"))).unwrap().set_len(512 * MIB as u64).unwrap();
    }
    tree::make_sample(&pool.path("sample"));
    let binaries = Path::new(env!("CARGO_BIN_EXE_pbfs")).parent().unwrap();
    let path = format!("{}:/usr/sbin:/usr/bin:/sbin:/bin", binaries.display());
    let steps = steps(&pool, &page_for(&pool));
    assert!(steps.len() >= 15);
    for step in steps {
        run(pool.command("bash").env("PATH", &path).args(["-euxc", &step])).ok();
    }
    pool.pbfs(&["status"]).ok();
    pool.pbfs(&["unmount", "mnt"]).ok();
    pool.mount();
    pool.check_files();
}
