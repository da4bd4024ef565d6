//! Who waits for a disk that is slow to answer, on real threads.

use std::thread;
use std::time::Duration;

use super::world::*;
use crate::disk::sim::Sim;
use crate::fs::SetAttr;
use crate::maintenance::{Options, PoolState, Service, Volume};

fn hang(world: &World, disks: impl IntoIterator<Item = usize>, is_hung: bool) {
    disks.into_iter().for_each(|disk| world.sim.faults(world.drive(disk), |faults| faults.hung = is_hung));
}

#[test]
fn calls_that_miss_the_cache_hold_up_none_that_hits_it() {
    let world = World::on(Sim::new(1).with_threads());
    let volume = world.open();
    let files: Vec<_> = (0..3000).map(|number| try_put(&volume, &number.to_string(), b"").unwrap()).collect();
    volume.close().unwrap();
    let volume =
        Volume::open(&Options { timeout: Duration::from_secs(600), ..world.options.clone() }).unwrap();
    let chmod = |at: usize| {
        volume.fs.setattr(files[at], &SetAttr { mode: Some(0o600), ..SetAttr::default() }).unwrap()
    };
    chmod(0);
    hang(&world, 0..3, true);
    thread::scope(|scope| {
        let cold = [scope.spawn(|| chmod(1000)), scope.spawn(|| volume.fs.getattr(files[2000]).unwrap())];
        let waiting = || volume.pool.writers().iter().filter(|(_, disk)| disk.is_slow()).count();
        wait_until("the misses wait", || waiting() > 0);
        let warm = scope.spawn(|| (chmod(0), volume.fs.getattr(files[0]).unwrap()));
        (0..1000).take_while(|_| !warm.is_finished()).for_each(|_| thread::sleep(Duration::from_millis(20)));
        let went_ahead = warm.is_finished() && cold.iter().all(|call| !call.is_finished());
        hang(&world, 0..3, false);
        assert!(went_ahead);
    });
    assert_eq!(volume.fs.getattr(files[1000]).unwrap().mode & 0o777, 0o600);
}

#[test]
fn disks_that_wake_one_after_another_are_not_failed_but_one_that_never_does_is() {
    let world = World::on(Sim::new(1).with_threads());
    let options = Options { timeout: Duration::from_secs(5), automatic: true, ..world.options.clone() };
    let (service, data) = (Service::open(options).unwrap(), bytes(1, 1 << 20));
    wait_until("the pool is healthy", || service.status().state == PoolState::Healthy);
    thread::sleep(Duration::from_secs(9));
    hang(&world, 0..6, true);
    thread::scope(|scope| {
        scope.spawn(|| put(&service, "file", &data));
        for disk in 0..5 {
            thread::sleep(Duration::from_millis(2600));
            hang(&world, [disk], false);
        }
    });
    wait_until("the last has failed", || world.has_event("disk_failed", 5));
    hang(&world, [5], false);
    assert!((0..5).all(|disk| !world.has_event("disk_failed", disk)), "{:#?}", world.events.lock());
    assert_holds(&service, "file", &data);
}
