//! Programs that people will run on the first day: SQLite, git, rsync and cp.

use std::fs::{self, File};
use std::io::Write;
use std::process::Stdio;

use crate::harness::setups::{healthy_and_degraded, used_bytes};
use crate::harness::{MIB, Pool, tree, wait_until};

healthy_and_degraded!(
    sqlite_in_wal_mode_takes_concurrent_writers,
    sqlite_keeps_its_commits_through_a_crash,
    git_clones_collects_and_checks,
    second_rsync_copies_nothing,
);

const SCHEMA: &str = "pragma journal_mode = wal;
    create table item (id integer primary key, writer, body, digest);
    create index by_digest on item (digest);";
const SETTINGS: &str = ".timeout 170000
    pragma synchronous = full; pragma wal_autocheckpoint = 40; pragma mmap_size = 100000000;";

fn insert(writer: &str) -> String {
    format!(
        "with new (body) as materialized (select randomblob(3000))
         insert into item (writer, body, digest) select {writer}, body, sha3(body) from new;"
    )
}

/// Checks the database, and counts its rows.
fn sound_rows(pool: &Pool) -> usize {
    let checks = "pragma integrity_check; select count(*) from item where digest != sha3(body)";
    assert_eq!(pool.shell(&format!("sqlite3 mnt/db '{checks}'")), "ok\n0\n");
    pool.shell("sqlite3 mnt/db 'select count(*) from item'").trim().parse().unwrap()
}

fn sqlite_in_wal_mode_takes_concurrent_writers(mut pool: Pool) {
    assert_eq!(pool.shell(&format!("sqlite3 mnt/db '{SCHEMA}'")), "wal\n");
    for writer in 0..4 {
        let script = format!("{SETTINGS}\n{}", format!("{}\n", insert(&writer.to_string())).repeat(100));
        fs::write(pool.path(&format!("{writer}.sql")), script).unwrap();
    }
    pool.shell(
        r#"for script in *.sql; do sqlite3 -bail mnt/db < "$script" & writers+=($!); done
        for writer in "${writers[@]}"; do wait "$writer"; done"#,
    );
    assert_eq!(sound_rows(&pool), 400);
    pool.shell("sqlite3 mnt/db 'delete from item where writer = 2; vacuum'");
    pool.remount();
    assert_eq!(sound_rows(&pool), 300);
}

fn sqlite_keeps_its_commits_through_a_crash(mut pool: Pool) {
    pool.shell(&format!("sqlite3 mnt/db '{SCHEMA}'"));
    let (script, log) = (pool.path("script.sql"), pool.path("commits"));
    let mut file = File::create(&script).unwrap();
    writeln!(file, "{SETTINGS}").unwrap();
    (0..20_000).for_each(|_| writeln!(file, "{}\nselect 'committed';", insert("0")).unwrap());
    let commits = || fs::read_to_string(&log).unwrap().matches("committed").count();
    let mut rows = 0;
    for _ in 0..2 {
        let mut sqlite = pool.command("sqlite3");
        sqlite.args(["-bail", "mnt/db"]).stdin(File::open(&script).unwrap()).stderr(Stdio::null());
        let mut sqlite = sqlite.stdout(File::create(&log).unwrap()).spawn().unwrap();
        wait_until("some rows are committed", || commits() > 60);
        pool.crash();
        sqlite.wait().unwrap();
        pool.mount();
        let acknowledged = rows + commits();
        rows = sound_rows(&pool);
        assert!(rows >= acknowledged, "{rows} rows are left of {acknowledged}");
    }
}

fn git_clones_collects_and_checks(mut pool: Pool) {
    tree::make_sample(&pool.path("origin"));
    pool.shell(
        r#"git() { command git -c user.name=Test -c user.email=test@example.invalid -c maintenance.auto=false "$@"; }
        rm origin/size-9437201
        git -C origin init -q && git -C origin add . && git -C origin commit -qm first
        git clone -q --no-local origin mnt/clone
        git clone -q mnt/clone mnt/linked
        cd mnt/clone
        for round in 1 2 3 4 5; do
            for file in a/small-"$round"*; do echo "$round" >> "$file"; done
            git commit -qam "round $round"
        done
        git gc -q --prune=now
        git -C ../linked pull -q"#,
    );
    pool.remount();
    for clone in ["mnt/clone", "mnt/linked"] {
        let script = "git fsck --full --strict; git status --porcelain; git rev-list --count HEAD";
        assert_eq!(pool.shell(&format!("cd {clone}; {script}")), "6\n");
    }
}

fn second_rsync_copies_nothing(mut pool: Pool) {
    tree::make_sample(&pool.path("sample"));
    pool.shell(
        "cd sample
        mkfifo fifo
        setfattr -n user.colour -v blue size-4096 a
        setfacl -m u:12345:rw,g:54321:r size-4095
        setfacl -d -m u:12345:rwx a/b
        touch -d '1999-12-31 23:59:59.123456789' size-300000
        if ((EUID == 0)); then mknod device c 1 3; chown -h 12345:54321 size-0 a/soft; fi",
    );
    let rsync = |pool: &Pool, more: &str| pool.shell(&format!("rsync -aHAXS -i -@-1 {more} sample mnt/"));
    assert!(rsync(&pool, "").contains("size-4096"));
    assert_eq!(rsync(&pool, ""), "");
    pool.remount();
    assert_eq!(rsync(&pool, "--checksum"), "");
    pool.check_files();
}

#[test]
fn time_set_before_the_data_is_committed_stays() {
    let mut pool = Pool::mounted();
    tree::write_large(&pool.path("old"), 3);
    pool.shell("touch -d @1000000000.5 old; cp -p old mnt/; sync mnt/old");
    let mtime = |pool: &Pool| pool.shell("stat -c %.1Y mnt/old");
    assert_eq!(mtime(&pool), "1000000000.5\n");
    pool.crash();
    pool.mount();
    assert_eq!(mtime(&pool), "1000000000.5\n");
}

#[test]
fn sparse_copy_sees_data_that_was_just_written() {
    let pool = Pool::mounted();
    pool.shell(
        "for block in 5 900 901 4000; do echo $block | dd of=mnt/sparse bs=4K seek=$block status=none; done
        truncate -s 20M mnt/sparse
        cp --sparse=always --reflink=never mnt/sparse outside
        cp --sparse=auto mnt/sparse mnt/inside
        cmp mnt/sparse outside
        cmp mnt/sparse mnt/inside",
    );
    assert_eq!(pool.shell("tr -d '\\0' < outside"), "5\n900\n901\n4000\n");
}

#[test]
fn cp_inside_the_pool_takes_no_space() {
    let mut pool = Pool::mounted();
    tree::write_large(&pool.mnt.join("original"), 16);
    pool.remount();
    let before = (used_bytes(&pool.mnt), pool.shard_bytes());
    assert_eq!(before.0 / MIB as u64, 16);
    pool.shell("for copy in 1 2 3 4; do cp mnt/original mnt/$copy; done");
    pool.remount();
    assert!(used_bytes(&pool.mnt).abs_diff(before.0) <= 4096);
    assert_eq!(pool.shard_bytes(), before.1);

    // Compaction moves what is left of the segments, and must not make a copy for each file.
    pool.shell(
        "for file in original 1 2 3 4; do for mebibyte in {0..15}; do
            fallocate -p -o $((mebibyte << 20)) -l 512K mnt/$file
        done; done
        printf changed | dd of=mnt/1 conv=notrunc status=none",
    );
    wait_until("the holes are given back", || pool.shard_bytes() < before.1 * 5 / 8);
    pool.remount();
    assert!(pool.shard_bytes() < before.1 * 5 / 8);
    let punched = |index| [vec![0; MIB / 2], tree::noise(index, MIB).split_off(MIB / 2)].concat();
    let expected: Vec<u8> = (0..16).flat_map(punched).collect();
    assert!(["original", "2", "4"].iter().all(|name| fs::read(pool.mnt.join(name)).unwrap() == expected));
    assert!(fs::read(pool.mnt.join("1")).unwrap() == [b"changed", &expected[7..]].concat());
}

#[test]
fn overlayfs_has_its_upper_layer_in_the_pool() {
    if !crate::harness::have_root() {
        return;
    }
    let mut pool = Pool::mounted();
    let shell = |pool: &Pool, script: &str| {
        crate::harness::run(pool.command("sh").args(["-ec", script])).ok().stdout.clone()
    };
    let mount = "mount -t overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work overlay merged";
    shell(
        &pool,
        "mkdir -p lower/dir/inner mnt/upper mnt/work merged; for name in moved removed changed; do echo $name >lower/$name; done",
    );
    shell(
        &pool,
        &format!(
            "{mount}; cd merged; mv moved there; rm -r removed dir; mkdir dir; echo more >>changed; cd ..; umount merged"
        ),
    );
    pool.remount();
    assert_eq!(shell(&pool, "stat -c '%F %t:%T' mnt/upper/moved"), "character special file 0:0\n");
    let shown =
        shell(&pool, &format!("{mount}; cd merged; find . | sort; cat there changed; cd ..; umount merged"));
    assert_eq!(shown, ".\n./changed\n./dir\n./there\nmoved\nchanged\nmore\n");
}
