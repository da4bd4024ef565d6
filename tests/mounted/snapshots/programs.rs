//! Programs that people use with snapshots: Samba, restic, rsync, SQLite and PostgreSQL.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::{fs, thread};

use crate::harness::{NOBODY, Pool, Process, have_root, run, tree, wait_until};

/// Whether a test that needs a server's files can go on. If not, it says so, or fails where `CI` is set.
fn have(pool: &Pool, pattern: &str) -> bool {
    let is_there = run(pool.command("bash").args(["-c", &format!("compgen -G '{pattern}'")])).code == Some(0);
    if !is_there {
        assert!(std::env::var_os("CI").is_none(), "this test needs {pattern}, and CI must not skip it");
        let _ =
            writeln!(std::io::stderr(), "skipped, needs {pattern}: {}", thread::current().name().unwrap());
    }
    is_there
}

/// Runs a script beside the test. With root, all that it starts ends with it.
fn start(pool: &Pool, script: &str) -> Process {
    let mut command = pool.command(if rustix::process::geteuid().is_root() { "unshare" } else { "env" });
    if rustix::process::geteuid().is_root() {
        command.args(["--pid", "--fork", "--kill-child"]);
    }
    Process::start(command.args(["bash", "-ec", script]).stdin(Stdio::null()).stdout(Stdio::null()))
}

#[test]
fn samba_lists_and_serves_previous_versions() {
    if !have_root() {
        return;
    }
    let pool = Pool::mounted();
    if !have(&pool, "/usr/lib/*/samba/vfs/shadow_copy2.so") {
        return;
    }
    let take = |text: &str| {
        pool.shell(&format!("mkdir -p mnt/share/dir; echo {text} > mnt/share/dir/file"));
        pool.pbfs(&["snapshot", "create", "--json"]).ok().json()["name"].as_str().unwrap().to_owned()
    };
    let versions = ["first", "second"].map(|text| (text, take(text)));
    pool.shell("echo third > mnt/share/dir/file; mkdir samba");
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let (mnt, own) = (pool.mnt.display(), pool.path("samba"));
    let dirs = [
        "private dir",
        "lock directory",
        "state directory",
        "cache directory",
        "pid directory",
        "ncalrpc dir",
    ];
    let dirs = dirs.map(|key| format!("{key} = {}\n", own.display())).concat();
    let config = format!(
        "[global]\n{dirs}interfaces = 127.0.0.1\nbind interfaces only = yes\nsmb ports = {port}\nmap to guest = bad user
        load printers = no\ndisable spoolss = yes\nlog file = {}/log
        [data]\npath = {mnt}/share\nguest ok = yes
        vfs objects = shadow_copy2\nshadow:mountpoint = {mnt}\nshadow:snapdir = .snapshots\n",
        own.display()
    );
    fs::write(pool.path("smb.conf"), config).unwrap();
    let _server = start(&pool, "/usr/sbin/smbd -F -s $PWD/smb.conf -l samba </dev/null & wait");
    wait_until("Samba listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    let ask = |command: &str| {
        pool.shell(&format!("smbclient -s smb.conf -N -p {port} //127.0.0.1/data -c '{command}'"))
    };
    let listed = ask("allinfo dir/file");
    for (text, name) in versions {
        assert!(listed.contains(&name), "{listed}");
        ask(&format!("get {name}/dir/file got"));
        assert_eq!(fs::read_to_string(pool.path("got")).unwrap().trim(), text);
    }
}

/// Takes the snapshots `one` and `two`, between which one file changes. The live tree changes while the result lives.
fn two_snapshots_of_a_busy_tree(pool: &Pool) -> Process {
    pool.fill();
    pool.shell("cp -a mnt/sample mnt/busy");
    pool.take("one");
    pool.shell("echo more >> mnt/sample/size-300000");
    pool.take("two");
    start(
        pool,
        "cd mnt; while :; do for file in {busy,sample}/a/small-1*; do echo x >> $file; done; mv busy/a busy/c; mv busy/c busy/a; done",
    )
}

#[test]
fn rsync_from_the_next_snapshot_sends_only_what_changed() {
    let pool = Pool::mounted();
    let _changes = two_snapshots_of_a_busy_tree(&pool);
    pool.shell("rsync -aHAX -@-1 --delete mnt/.snapshots/one/ backup/");
    tree::assert_same(&pool.path("sample"), &pool.path("backup/sample"));
    assert_eq!(
        pool.shell("rsync -aHAX -@-1 --delete --out-format=%n mnt/.snapshots/two/ backup/"),
        "sample/size-300000\n"
    );
    tree::assert_same(&pool.mnt.join(".snapshots/two"), &pool.path("backup"));
}

#[test]
fn restic_from_the_next_snapshot_reads_only_what_changed() {
    let pool = Pool::mounted();
    let _changes = two_snapshots_of_a_busy_tree(&pool);
    let restic = "export RESTIC_REPOSITORY=$PWD/repo RESTIC_PASSWORD=test RESTIC_CACHE_DIR=$PWD/cache";
    pool.shell(&format!(
        "{restic}; restic init; ln -s mnt/.snapshots/one current; cd current; restic backup --ignore-inode ."
    ));
    let second =
        "ln -sfn mnt/.snapshots/two current; cd current; restic backup --json --ignore-inode . | tail -1";
    let summary: serde_json::Value =
        serde_json::from_str(&pool.shell(&format!("{restic}; {second}"))).unwrap();
    assert!(summary["files_changed"] == 1 && summary["files_unmodified"].as_u64() > Some(300), "{summary}");
    // Its early versions do not restore a name that is not UTF-8.
    pool.shell(&format!("{restic}; restic restore latest --target back; diff -r -x 'caf*' --no-dereference back mnt/.snapshots/two"));
}

#[test]
fn sqlite_recovers_from_a_snapshot_taken_under_load() {
    let pool = Pool::mounted();
    for mode in ["wal", "delete"] {
        let schema = "create table account (id integer primary key, balance, padding); create table moves (count);
            insert into account select value, 100, randomblob(500) from generate_series(0, 999); insert into moves values (0)";
        pool.shell(&format!(
            "mkdir mnt/{mode}; sqlite3 mnt/{mode}/db 'pragma journal_mode = {mode}; {schema}'"
        ));
        let transfer = "begin immediate; update account set balance = balance + id % 2 * 2 - 1, padding = randomblob(500); \
                        update moves set count = count + 1; commit; select count from moves;";
        let _load =
            start(&pool, &format!("exec sqlite3 -bail mnt/{mode}/db > {mode}.log < <(yes '{transfer}')"));
        let committed =
            || fs::read_to_string(pool.path(&format!("{mode}.log"))).unwrap_or_default().lines().count();
        for round in 0..3 {
            let before = committed();
            wait_until("more is committed", || committed() > before + 2);
            pool.take(&format!("{mode}{round}"));
            let checks = format!(
                "pragma integrity_check; select sum(balance) from account; select count > {before} from moves"
            );
            let restored = format!("mnt/restored-{mode}{round}");
            let script = format!(
                "cp -a mnt/.snapshots/{mode}{round}/{mode} {restored}; sqlite3 {restored}/db '{checks}'"
            );
            assert_eq!(pool.shell(&script), "ok\n100000\n1\n");
        }
    }
}

#[test]
fn postgresql_recovers_from_a_snapshot_taken_under_load() {
    if !have_root() {
        return;
    }
    let pool = Pool::mounted();
    if !have(&pool, "/usr/lib/postgresql/*/bin/initdb") {
        return;
    }
    let setup = format!(
        "PATH=$(ls -d /usr/lib/postgresql/*/bin | tail -1):$PATH; export PGUSER=test PGDATABASE=postgres
        user() {{ setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups \"$@\"; }}"
    );
    let shell =
        |server: &str, script: &str| pool.shell(&format!("{setup}; export PGHOST=$PWD/{server}; {script}"));
    let serve = |server: &str| {
        shell(server, &format!("install -d -o {NOBODY} {server}"));
        let options = "-c listen_addresses= -c shared_buffers=2MB -c max_wal_size=4MB -c min_wal_size=2MB";
        let process = start(
            &pool,
            &format!("{setup}; user postgres -D mnt/{server} -k $PWD/{server} {options} 2>{server}.log"),
        );
        wait_until("PostgreSQL answers", || shell(server, "pg_isready || true").contains("accepting"));
        process
    };
    shell(
        "live",
        &format!(
            "install -d -o {NOBODY} mnt/live; user initdb -N -k -A trust -U test --wal-segsize 1 mnt/live"
        ),
    );
    let _live = serve("live");
    shell("live", "pgbench -i -q 2>&1");
    let _load = start(&pool, &format!("{setup}; PGHOST=$PWD/live pgbench -n -c 4 -T 600 2>/dev/null"));
    let count = |server: &str| -> u64 {
        shell(server, "psql -Atc 'select count(*) from pgbench_history'").trim().parse().unwrap()
    };
    wait_until("the load is under way", || count("live") > 500);
    let committed = count("live");
    pool.take("busy");
    pool.shell("cp -a mnt/.snapshots/busy/live mnt/restored; rm mnt/restored/postmaster.pid");
    let _restored = serve("restored");
    assert!(
        fs::read_to_string(pool.path("restored.log")).unwrap().contains("automatic recovery in progress")
    );
    let sums = "select sum(abalance) from pgbench_accounts union select sum(bbalance) from pgbench_branches \
                union select sum(delta) from pgbench_history";
    assert_eq!(shell("restored", &format!("psql -Atc '{sums}' | wc -l")), "1\n");
    assert!(count("restored") >= committed);
    shell("restored", "pg_amcheck --install-missing --heapallindexed --table 'pgbench_*'");
}
