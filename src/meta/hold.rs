//! The lock that a view or a batch has on the overlay, and letting go of it while a page comes from a disk.
//!
//! Only the pages beneath `redb` know that a read misses every cache, and `redb` takes nothing down to them and no
//! error back. So a reader lends its lock to its own thread for each call on the index, where a miss finds it.

use std::cell::Cell;
use std::sync::Arc;

use parking_lot::{ArcRwLockReadGuard, ArcRwLockUpgradableReadGuard, RawRwLock, RwLock};

use super::overlay::Overlay;
use crate::error::{Error, Result};

/// Each restart has more of its pages in memory. Work that needs more than the caches hold ends by waiting.
const MOST_RESTARTS: usize = 500;

thread_local! {
    static LENT: Cell<Option<Guard>> = const { Cell::new(None) };
}

/// What becomes of the lock when a page must come from a disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnMiss {
    /// It is kept, and others wait too.
    Wait,
    /// The first read lets go, takes it anew, and is made again. Later ones wait, since they build on that.
    RepeatFirst,
    /// It is gone, and the read gives [`Error::Restart`]. This is for [`restarting`].
    Restart,
}

/// Runs `work` again from its start whenever it has had to let go, so that it never waits for a disk with the lock held.
/// Until its last read it must do nothing that it may not do twice.
pub(crate) fn restarting<T>(mut work: impl FnMut(OnMiss) -> Result<T>) -> Result<T> {
    for _ in 0..MOST_RESTARTS {
        match work(OnMiss::Restart) {
            Err(Error::Restart) => {}
            result => return result,
        }
    }
    work(OnMiss::Wait)
}

/// For whoever is about to wait for a page.
pub(super) fn let_go() {
    drop(LENT.take());
}

enum Guard {
    Shared(ArcRwLockReadGuard<RawRwLock, Overlay>),
    Sole(ArcRwLockUpgradableReadGuard<RawRwLock, Overlay>),
}

pub(super) struct Hold<'a> {
    lock: &'a Arc<RwLock<Overlay>>,
    is_sole: bool,
    guard: Cell<Option<Guard>>,
    pub on_miss: Cell<OnMiss>,
}

impl<'a> Hold<'a> {
    /// One that `is_sole` shares the overlay with views, but not with others of its kind.
    pub fn new(lock: &'a Arc<RwLock<Overlay>>, is_sole: bool, on_miss: OnMiss) -> Hold<'a> {
        let hold = Hold { lock, is_sole, guard: Cell::new(None), on_miss: Cell::new(on_miss) };
        hold.take_lock_if_gone();
        hold
    }

    fn take_lock_if_gone(&self) {
        let take = || match self.is_sole {
            true => Guard::Sole(self.lock.upgradable_read_arc()),
            false => Guard::Shared(self.lock.read_arc()),
        };
        self.guard.set(Some(self.guard.take().unwrap_or_else(take)));
    }

    /// Makes one read, of calls on [`Hold::in_memory`] and [`Hold::in_index`].
    pub fn read<T>(&self, read: impl Fn() -> Result<T>) -> Result<T> {
        if self.on_miss.get() != OnMiss::RepeatFirst {
            return read();
        }
        let result = restarting(|on_miss| {
            self.on_miss.set(on_miss);
            read().inspect_err(|_| self.take_lock_if_gone())
        });
        self.on_miss.set(OnMiss::Wait);
        result
    }

    pub fn in_memory<T>(&self, read: impl FnOnce(&Overlay) -> Result<T>) -> Result<T> {
        let guard = self.guard.take().ok_or(Error::Restart)?;
        let result = read(match &guard {
            Guard::Shared(overlay) => overlay,
            Guard::Sole(overlay) => overlay,
        });
        self.guard.set(Some(guard));
        result
    }

    pub fn in_index<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.on_miss.get() == OnMiss::Wait {
            return read();
        }
        LENT.set(Some(self.guard.take().ok_or(Error::Restart)?));
        let result = read();
        match LENT.take() {
            Some(guard) => self.guard.set(Some(guard)),
            // A page that cannot be read would miss again every time.
            None if result.is_err() => {}
            None => return Err(Error::Restart),
        }
        result
    }

    /// Waits for the views to end.
    pub fn change(self, change: impl FnOnce(&mut Overlay)) {
        let Some(Guard::Sole(guard)) = self.guard.into_inner() else {
            unreachable!("a batch is not applied after one of its reads has failed")
        };
        change(&mut ArcRwLockUpgradableReadGuard::upgrade(guard));
    }
}
